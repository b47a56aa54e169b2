//! The `RateLimit-Policy` and `RateLimit` fields of the IETF drafts.

use std::fmt::{Display, Write};

use http::{HeaderMap, HeaderName, header::RETRY_AFTER};

use super::field::{push_quoted, set, whole_number};
use crate::{refusal::QuotaStatus, time::SECOND};

const POLICY: HeaderName = HeaderName::from_static("ratelimit-policy");
const STATUS: HeaderName = HeaderName::from_static("ratelimit");

/// Writes both fields. `left` and `until` are the draft's names for two parameters: the remaining
/// quota, and the time until it resets.
pub(super) fn write<'a>(
    headers: &mut HeaderMap,
    counted: impl Iterator<Item = &'a QuotaStatus>,
    [left, until]: [char; 2],
) {
    const MAX_INTEGER: u64 = 999_999_999_999_999;
    // `Retry-After` must not be earlier than the reset times sent with it, so those are capped at
    // its value.
    let latest = whole_number(headers, &RETRY_AFTER).unwrap_or(MAX_INTEGER);
    let mut policies = inherited(headers, &POLICY, 'q');
    let mut statuses = inherited(headers, &STATUS, left);

    for status in counted {
        let Some(quota) = status.quota else {
            continue;
        };
        // Names must be unique, and stacked layers may each have a rule called "default".
        let policy = status.policy();
        let names = (1..).map(|n| {
            if n == 1 {
                quoted(&policy)
            } else {
                quoted(format_args!("{policy}-{n}"))
            }
        });
        let Some(name) = names
            .take(64)
            .find(|name| !policies.contains(name.as_str()))
        else {
            continue;
        };
        // The window must be whole seconds, so the count is scaled to it.
        let window = quota.period.div_ceil(SECOND);
        let count = (u128::from(quota.count) * u128::from(window * SECOND)
            / u128::from(quota.period))
        .min(MAX_INTEGER.into());
        let (remaining, reset) = (
            status.decision.remaining.min(MAX_INTEGER),
            status.decision.reset_after.div_ceil(SECOND).min(latest),
        );
        let comma = |field: &str| if field.is_empty() { "" } else { ", " };
        // Writing to a string cannot fail.
        let _ = write!(policies, "{}{name};q={count};w={window}", comma(&policies));
        let _ = write!(
            statuses,
            "{}{name};{left}={remaining};{until}={reset}",
            comma(&statuses)
        );
    }
    for (name, field) in [(POLICY, policies), (STATUS, statuses)] {
        if let Ok(value) = field.try_into() {
            set(headers, name, value);
        }
    }
}

fn quoted(text: impl Display) -> String {
    let mut out = String::new();
    push_quoted(&mut out, text);
    out
}

/// The field that an inner layer or an upstream wrote, if it is in the same form as ours, or else an empty
/// string. The drafts have given these fields several forms, and a field that mixes them cannot be parsed.
fn inherited(headers: &HeaderMap, name: &HeaderName, parameter: char) -> String {
    let lines = headers.get_all(name).iter().map(|line| line.to_str().ok());
    (lines
        .collect::<Option<Vec<_>>>()
        .map(|lines| lines.join(", ")))
    .filter(|field| is_list_with(field, parameter))
    .unwrap_or_default()
}

/// Whether `field` is a Structured Fields list (RFC 9651) of strings that each have `parameter`.
fn is_list_with(field: &str, parameter: char) -> bool {
    let mut rest = field.trim();
    loop {
        let Some(after_name) = after_string(rest) else {
            return false;
        };
        rest = after_name;
        let mut has_parameter = false;
        while let Some(after) = rest.strip_prefix(';') {
            let after = after.trim_start();
            let is_key = |char: char| {
                char.is_ascii_lowercase() || char.is_ascii_digit() || "_-.*".contains(char)
            };
            rest = after.trim_start_matches(is_key);
            let key = &after[..after.len() - rest.len()];
            has_parameter |= key.chars().eq([parameter]);
            if let Some(value) = rest.strip_prefix('=') {
                let is_bare = |char: char| char.is_ascii_graphic() && !",;\"".contains(char);
                rest = after_string(value).unwrap_or_else(|| value.trim_start_matches(is_bare));
                if rest.len() == value.len() {
                    return false;
                }
            }
            if key.is_empty() {
                return false;
            }
        }
        match rest.trim_start().strip_prefix(',') {
            Some(more) if has_parameter => rest = more.trim_start(),
            _ => return has_parameter && rest.is_empty(),
        }
    }
}

/// What follows the quoted string that `text` starts with.
fn after_string(text: &str) -> Option<&str> {
    let mut chars = text.strip_prefix('"')?.chars();
    loop {
        match chars.next()? {
            '"' => return Some(chars.as_str()),
            '\\' => drop(chars.next()),
            _ => {}
        }
    }
}
