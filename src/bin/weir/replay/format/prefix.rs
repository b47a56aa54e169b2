//! What a container runtime puts around a line.

use serde::Deserialize;

use super::fields::split_once;

/// The line inside Docker's `{"log": "...", "stream": ...}`.
pub(super) fn unwrap_docker(line: &[u8]) -> Option<Vec<u8>> {
    #[derive(Deserialize)]
    struct Wrapper {
        log: String,
    }
    if !line.starts_with(br#"{"log":"#) {
        return None;
    }
    let wrapper: Wrapper = serde_json::from_str(&String::from_utf8_lossy(line)).ok()?;
    Some(wrapper.log.into())
}

/// Removes `name | ` (Compose), `[pod/name/container] ` (kubectl), and a time that may be followed
/// by `stdout F ` (CRI). Also the zeros that `copytruncate` leaves at the start of a file.
pub(super) fn strip(mut line: &[u8]) -> &[u8] {
    while let [0, rest @ ..] = line {
        line = rest;
    }
    if let Some((first, rest)) = split_once(line, b' ') {
        match rest.trim_ascii_start() {
            [b'|', rest @ ..] => line = without_colour(without_colour(rest).trim_ascii_start()),
            rest if first.starts_with(b"[pod/") => line = rest,
            _ => {}
        }
    }
    if let [b'0'..=b'9', _, _, _, b'-', _, _, b'-', _, _, b'T', ..] = line
        && let Some((_, rest)) = split_once(line, b' ')
    {
        let after = |stream: &[u8]| rest.strip_prefix(stream)?.get(2..);
        line = (after(b"stdout ").or_else(|| after(b"stderr "))).unwrap_or(rest);
    }
    line
}

fn without_colour(text: &[u8]) -> &[u8] {
    text.strip_prefix(b"\x1b[0m").unwrap_or(text)
}
