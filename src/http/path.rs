//! The spellings of a path that servers treat as one.

use http::request::Parts;
use percent_encoding::percent_decode_str;

/// The path as the client sent it, before any nested router stripped a prefix.
pub(super) fn of(request: &Parts) -> &str {
    #[cfg(feature = "axum")]
    if let Some(original) = request.extensions.get::<axum::extract::OriginalUri>() {
        return original.path();
    }
    request.uri.path()
}

/// Whether [`normalise`] would leave `path` as it is. It may say no when unsure.
pub(super) fn is_normal(path: &str) -> bool {
    let bytes = path.as_bytes();
    path == "/"
        || (!path.ends_with('/')
            && !bytes.contains(&b'%')
            && !bytes.windows(2).any(|pair| matches!(pair, b"//" | b"/.")))
}

/// What `%2F` means. nginx reads it as a separator; axum, as part of a segment.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Slashes {
    Decode,
    Keep,
}

/// Decodes escapes once, drops empty and `.` segments, and resolves `..`.
pub(super) fn normalise(path: &str, slashes: Slashes) -> Vec<u8> {
    let mut normal = Vec::with_capacity(path.len());
    for segment in path.split('/') {
        let segment: Vec<u8> = percent_decode_str(segment).collect();
        match slashes {
            Slashes::Decode => segment
                .split(|&byte| byte == b'/')
                .for_each(|part| push(&mut normal, part)),
            Slashes::Keep => push(&mut normal, &segment),
        }
    }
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
