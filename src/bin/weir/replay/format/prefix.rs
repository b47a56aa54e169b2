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
/// by `stdout F ` (CRI).
pub(super) fn strip(mut line: &[u8]) -> &[u8] {
    if let Some((first, rest)) = split_once(line, b' ') {
        match rest.trim_ascii_start() {
            [b'|', rest @ ..] => line = rest.trim_ascii_start(),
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
