//! Secrets from the environment, and keeping them out of messages.

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::error::Quoted;

/// Replaces each `${NAME}` by that environment variable, as the configuration does.
///
/// # Errors
///
/// If a variable is not set, or a `${` is not closed.
#[cfg(feature = "sidecar")]
pub fn expand_env(template: &str) -> Result<String, crate::Error> {
    expand(template).map_err(crate::Error::new)
}

/// Replaces each `${NAME}` by that environment variable.
///
/// Between `://` and `@`, the value is percent-encoded, so a password can hold any character.
pub(super) fn expand(template: &str) -> Result<String, String> {
    expand_with(template, |_| Ok(()))
}

/// Like [`expand`], but an empty variable is an error, because it would leave a value that anyone
/// can guess.
pub(super) fn expand_secret(template: &str) -> Result<String, String> {
    expand_with(template, |value| match value.trim() {
        "" => Err("a variable is empty; set it, or remove the value"),
        _ => Ok(()),
    })
}

fn expand_with(template: &str, check: fn(&str) -> Result<(), &str>) -> Result<String, String> {
    let credentials = template
        .find("://")
        .zip(template.rfind('@'))
        .map_or(0..0, |(start, end)| start..end);
    let (mut expanded, mut rest) = (String::new(), template);
    while let Some((before, after)) = rest.split_once("${") {
        let position = template.len() - after.len();
        let (name, after) = after
            .split_once('}')
            .ok_or("a `${` is not closed; write `${NAME}`")?;
        let value = std::env::var(name)
            .map_err(|_| format!("the environment variable {} is not set", Quoted(name)))?;
        check(&value)?;
        expanded.push_str(before);
        match credentials.contains(&position) {
            true => expanded.extend(utf8_percent_encode(&value, NON_ALPHANUMERIC)),
            false => expanded.push_str(&value),
        }
        rest = after;
    }
    Ok(expanded + rest)
}

/// Hides what lies between `://` and the last `@`, in a message that may quote a URL.
pub(super) fn redact(message: &str) -> String {
    match message.find("://").zip(message.rfind('@')) {
        Some((start, end)) if start < end => {
            format!("{}://***{}", &message[..start], &message[end..])
        }
        _ => message.to_owned(),
    }
}

/// Reads a password from a file, without the line ending that editors and `echo` add.
#[cfg(feature = "redis")]
pub(super) fn read_password(path: &std::path::Path) -> std::io::Result<crate::RedisCredentials> {
    use std::io::{self, Read};

    const MAX_BYTES: u64 = 64 * 1024;
    let mut text = String::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_BYTES).read_to_string(&mut text))
        .map_err(|error| io::Error::other(format!("cannot read {}: {error}", path.display())))?;
    let password = text
        .trim_start_matches('\u{feff}')
        .trim_end_matches(['\r', '\n']);
    Ok(crate::RedisCredentials::password(password))
}
