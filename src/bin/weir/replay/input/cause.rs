//! Why a whole log cannot be read.

use clap::ValueEnum;
use memchr::memmem;

use crate::replay::{Format, record::Fault};

const FORMATS: &str = "The formats that can be read are common, combined, Envoy's default, AWS ALB's, HAProxy's HTTP \
    log, W3C's with its #Fields line, and JSON with one request on each line, whose fields --field can name.";

/// Explains the likely cause. `line` is the first unreadable line, `fits` is a format in which it does parse,
/// and `fault` is the log's most common fault. The message does not quote the line, as it may hold a secret.
pub(super) fn likely(
    line: &[u8],
    fault: Fault,
    fits: Option<Format>,
    expected: Option<Format>,
    is_forced: bool,
) -> String {
    let has = |text: &str| memmem::find(line, text.as_bytes()).is_some();
    if let Some((kind, tool)) = archive(line) {
        return format!("It is a {kind} file, and only gzip is opened; pipe it through `{tool}`.");
    }
    let line = line.trim_ascii_end();
    let is_long = fault == Fault::TooLong || line.len() > Fault::MAX_LINE;
    let fits = fits.filter(|_| !is_long);
    if let Some((flag, fits)) = fits.and_then(|it| Some((it.to_possible_value()?, it))) {
        return match expected.filter(|_| !is_forced) {
            Some(first) => format!(
                "It starts in the {first} format and goes on in the {fits} one; give each format a file of its own."
            ),
            None => format!(
                "It is in the {fits} format; remove --input-format, or set it to {}.",
                flag.get_name()
            ),
        };
    }
    match line {
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [1..=255, 0, 1..=255, 0, ..] => {
            "It is UTF-16, as PowerShell writes; save it as UTF-8.".to_owned()
        }
        _ if line.iter().any(|&byte| byte < 8) => {
            "It is binary data, not a log; check that it is the right file.".to_owned()
        }
        _ if is_long => {
            "Its lines are over 64 KiB; each request must be on a line that ends in LF or CRLF.".to_owned()
        }
        _ if has("http.log.access") && !line.starts_with(b"{") => {
            "It is in Caddy's console format; set `format json` in its `log` block.".to_owned()
        }
        [b'{', ..] if fault == Fault::BadTime => {
            "Its times are in a form that is not known; use --field time=NAME for a field that has RFC 3339 or Unix time.".to_owned()
        }
        [b'{', ..] if fault == Fault::BadStatus => {
            "Its status is not a number; use --field status=NAME for the field that has one.".to_owned()
        }
        [b'['] | [b'{'] | [b'[', b'{', ..] => {
            "It is JSON, but not one request on each line; pipe it through `jq -c .`, or `jq -c '.[]'` if it is a list.".to_owned()
        }
        _ if fault == Fault::BadTime => {
            "Its times are in a form that is not known; log them as 10/Oct/2025:13:55:36 -0700, or by RFC 3339.".to_owned()
        }
        [b'{', ..] => format!("It is JSON, but its fields are not of a known format. {FORMATS}"),
        _ => format!("It may have a custom format, or not be an access log. {FORMATS}"),
    }
}

fn archive(start: &[u8]) -> Option<(&'static str, &'static str)> {
    Some(match start {
        [0x28, 0xb5, 0x2f, 0xfd, ..] => ("zstd", "zstdcat"),
        [0xfd, b'7', b'z', b'X', b'Z', ..] => ("xz", "xzcat"),
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => ("bzip2", "bzcat"),
        [b'P', b'K', 3, 4, ..] => ("zip", "funzip"),
        _ => return None,
    })
}
