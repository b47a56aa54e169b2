//! Formatting numbers, times and untrusted text for people to read.

use std::{
    fmt::{self, Write},
    net::IpAddr,
};

use jiff::Timestamp;
use sha2::{Digest, Sha256};

/// Displays text from a log or a file name, with escapes for characters that are invisible or could
/// control a terminal.
pub(crate) struct Clean<T>(pub(crate) T);

impl<T: fmt::Display> fmt::Display for Clean<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.to_string().chars().try_for_each(|char| match char {
            ' '..='~' => f.write_char(char),
            _ => write!(f, "{}", char.escape_debug()),
        })
    }
}

/// [`Clean`], and at most 200 characters.
pub(crate) fn excerpt(text: &str) -> String {
    match text.char_indices().nth(200) {
        Some((end, _)) => format!("{}...", Clean(&text[..end])),
        None => Clean(text).to_string(),
    }
}

/// The start of a secret's SHA-256, as a name for it. Anyone who has the secret can check
/// it with `sha256sum`.
pub(crate) fn digest(secret: &[u8]) -> String {
    let start = Sha256::digest(secret).into_iter().take(6);
    format!(
        "sha256:{:012x}",
        start.fold(0, |all, byte| all << 8 | u64::from(byte))
    )
}

/// Masks a key that may be a secret. An IP address is shown whole. Any other text is shown as its [`digest`]
/// and enough of its two ends to look it up: an eighth of the text at each end, and at most four characters.
pub(crate) fn masked(text: &[u8]) -> String {
    if let Some(address) = str::from_utf8(text)
        .ok()
        .filter(|it| it.parse::<IpAddr>().is_ok())
    {
        return address.to_owned();
    }
    let shown = (text.len() / 8).min(4);
    let (start, end) = (&text[..shown], &text[text.len() - shown..]);
    match shown {
        0 => digest(text),
        _ => format!(
            "{}...{} {}",
            start.escape_ascii(),
            end.escape_ascii(),
            digest(text)
        ),
    }
}

/// Whether `text` looks like the output of [`masked`], or like either half of it: the ends or the digest.
pub(crate) fn looks_masked(text: &str) -> bool {
    let is_digest = text
        .rsplit_once("sha256:")
        .is_some_and(|(_, hex)| hex.len() == 12);
    let are_ends =
        |(start, end): (&str, &str)| start.len() == end.len() && (1..=4).contains(&end.len());
    is_digest || text.split_once("...").is_some_and(are_ends)
}

/// `1,234,567`.
pub(crate) fn number(count: u64) -> String {
    let digits = count.to_string();
    let groups = digits.as_bytes().rchunks(3).rev();
    let groups: Vec<_> = groups.map(String::from_utf8_lossy).collect();
    groups.join(",")
}

/// `1 line`, `2 lines`.
pub(crate) fn counted(count: u64, noun: &str) -> String {
    let plural = if count == 1 { "" } else { "s" };
    format!("{} {noun}{plural}", number(count))
}

/// Formats a percentage. It shows 0% only if `part` is 0, and 100% only if `part` is all of `whole`.
pub(crate) fn percent(part: u64, whole: u64) -> String {
    match 100.0 * part as f64 / whole.max(1) as f64 {
        _ if part == 0 => "0%".to_owned(),
        _ if part >= whole => "100%".to_owned(),
        ..0.1 => "<0.1%".to_owned(),
        share => format!("{:.1}%", share.min(99.9)),
    }
}

/// `250 ms`, `1.5 s`, `10 min`.
pub(crate) fn span(seconds: f64) -> String {
    let (value, unit) = match seconds {
        ..1.0 => (seconds * 1e3, "ms"),
        ..60.0 => (seconds, "s"),
        ..3_600.0 => (seconds / 60.0, "min"),
        ..86_400.0 => (seconds / 3_600.0, "h"),
        _ => (seconds / 86_400.0, "d"),
    };
    format!("{} {unit}", (value * 100.0).round() / 100.0)
}

/// `micros` are since the Unix epoch.
pub(crate) fn timestamp(micros: u64) -> Timestamp {
    (micros.try_into().ok())
        .and_then(|micros| Timestamp::from_microsecond(micros).ok())
        .unwrap_or(Timestamp::MAX)
}
