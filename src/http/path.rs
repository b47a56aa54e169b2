//! The spellings of a path that servers treat as one.

use std::borrow::Cow;

use http::request::Parts;
use percent_encoding::{CONTROLS, percent_decode_str, utf8_percent_encode};

/// The path as the client sent it, before any nested router stripped a prefix.
pub(crate) fn of(request: &Parts) -> &str {
    #[cfg(feature = "axum")]
    if let Some(original) = request.extensions.get::<axum::extract::OriginalUri>() {
        return original.path();
    }
    request.uri.path()
}

/// Whether [`normalise`] would leave `path` as it is. It may say no when unsure.
pub(super) fn is_normal(path: &str) -> bool {
    // A byte is odd anywhere (1), or after a slash (2). The bits above say what is odd after it.
    static ODD: [u8; 256] = {
        let mut odd = [0; 256];
        (odd[b'%' as usize], odd[b';' as usize], odd[b'\\' as usize]) = (1, 1, 1);
        (odd[b'.' as usize], odd[b'/' as usize]) = (2, 2 | 2 << 2);
        odd
    };
    let (mut found, mut after) = (0, 0);
    for byte in path.bytes() {
        let odd = ODD[usize::from(byte)];
        found |= odd & (after | 1);
        after = odd >> 2;
    }
    found | after == 0 || path == "/"
}

/// How a server splits a path.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reading {
    /// `%2F` is part of a segment, as in axum.
    Strict,
    /// `%2F` is a separator, as in nginx.
    Decoded,
    /// So is `\`, and `;` starts parameters, as in servlet containers.
    Loose,
    /// `\` is a separator, `%2F` is not, and `..` can remove an empty segment, as in JavaScript's `URL`.
    Url,
}

impl Reading {
    pub(super) const ALL: [Self; 4] = [Self::Strict, Self::Decoded, Self::Loose, Self::Url];
}

/// `path` as a client sends it, which escapes whatever is not ASCII.
pub(crate) fn as_sent(path: &str) -> String {
    utf8_percent_encode(path, CONTROLS).to_string()
}

/// `path` as it was sent and, if that is odd, as each kind of server reads it.
pub(crate) fn readings(path: &str) -> impl Iterator<Item = Cow<'_, [u8]>> {
    let kinds = if is_normal(path) {
        &[][..]
    } else {
        &Reading::ALL
    };
    let others = kinds.iter().map(|&kind| normalise(path, kind).into());
    std::iter::once(path.as_bytes().into()).chain(others)
}

/// Where `..` leads depends on what separates segments. If that is in doubt, a server that mixes the
/// [`readings`] could arrive somewhere that none of them does.
pub(crate) fn climbs_in_doubt(path: &str) -> bool {
    let climbs = || {
        Vec::from_iter(percent_decode_str(path))
            .windows(2)
            .any(|pair| pair == b"..")
    };
    let differs = |kind| normalise(path, kind) != normalise(path, Reading::Strict);
    !is_normal(path) && climbs() && Reading::ALL.into_iter().any(differs)
}

/// Decodes escapes once, drops empty and `.` segments, and resolves `..`.
pub(crate) fn normalise(path: &str, reading: Reading) -> Vec<u8> {
    let mut normal = Vec::with_capacity(path.len());
    for segment in path.split(|it| it == '/' || (it == '\\' && reading == Reading::Url)) {
        let segment: Vec<u8> = percent_decode_str(segment).collect();
        match reading {
            Reading::Url if segment.is_empty() => normal.push(b'/'),
            Reading::Strict | Reading::Url => push(&mut normal, &segment),
            Reading::Decoded => segment
                .split(|&byte| byte == b'/')
                .for_each(|part| push(&mut normal, part)),
            Reading::Loose => (segment.split(|byte| matches!(byte, b'/' | b'\\')))
                .flat_map(|part| part.split(|&byte| byte == b';').next())
                .for_each(|part| push(&mut normal, part)),
        }
    }
    // The empty segments that no `..` removed.
    normal.dedup_by(|a, b| [*a, *b] == *b"//");
    normal.pop_if(|last| *last == b'/');
    if normal.is_empty() {
        normal.push(b'/');
    }
    normal
}

fn push(normal: &mut Vec<u8>, segment: &[u8]) {
    match segment {
        b"" | b"." => {}
        b".." => normal.truncate(normal.iter().rposition(|&byte| byte == b'/').unwrap_or(0)),
        _ => {
            normal.push(b'/');
            for &byte in segment {
                match byte {
                    b'/' => normal.extend_from_slice(b"%2F"),
                    _ => normal.push(byte),
                }
            }
        }
    }
}
