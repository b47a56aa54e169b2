//! A configuration file's text, and errors that point into it.

use std::{fmt, fs::File, io::Read, path::Path};

use serde::de::DeserializeOwned;
use toml::de::{DeTable, DeValue};

use super::{
    Config, RawConfig,
    part::Tokens,
    problem::{Problem, Step, suggest},
    secret::redact,
};
use crate::Error;

/// Top-level fields that TOML puts inside the last rule if they are written at the end of the file.
const TOP_LEVEL: [&str; 8] = [
    "listen",
    "upstream",
    "admin",
    "admin_token",
    "access_log",
    "cors_origins",
    "trusted_proxies",
    "headers",
];

pub(super) const MAX_MEBIBYTES: u16 = 1;

/// The text of a TOML file, for a program that keeps settings of its own beside the rules.
#[derive(Clone)]
pub struct Source {
    /// The file's name and a comma, to start a message with.
    prefix: String,
    text: String,
}

impl Source {
    /// Reads a file of at most 1 MiB, in UTF-8 or UTF-16, with any line endings.
    ///
    /// # Errors
    ///
    /// If the file cannot be read, is larger than that, or is in another encoding.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::read_up_to(path, MAX_MEBIBYTES)
    }

    /// [`read`](Self::read), with another limit on the file's size.
    pub(crate) fn read_up_to(path: impl AsRef<Path>, mebibytes: u16) -> Result<Self, Error> {
        let (path, mut bytes) = (path.as_ref(), Vec::new());
        File::open(path)
            .and_then(|file| {
                file.take((u64::from(mebibytes) << 20) + 1)
                    .read_to_end(&mut bytes)
            })
            .map_err(|error| Error::new(format!("cannot read {}: {error}", path.display())))?;
        Self::decode(Some(path), &bytes, mebibytes)
    }

    /// The text, with no byte-order mark and with `\n` for each line ending.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub(super) fn decode(path: Option<&Path>, bytes: &[u8], mebibytes: u16) -> Result<Self, Error> {
        let prefix = path
            .map(|path| format!("{}, ", path.display()))
            .unwrap_or_default();
        if bytes.len() as u64 > u64::from(mebibytes) << 20 {
            return Err(Error::new(format!(
                "{prefix}the configuration is larger than {mebibytes} MiB; check that it is the right file"
            )));
        }
        // TOML starts with an ASCII character, so a zero in the first two bytes means UTF-16 with
        // no byte-order mark.
        let decoded = match bytes {
            [0xff, 0xfe, ..] | [1..=255, 0, ..] => from_utf16(bytes, u16::from_le_bytes),
            [0xfe, 0xff, ..] | [0, 1..=255, ..] => from_utf16(bytes, u16::from_be_bytes),
            _ => str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
                String::from_utf8_lossy(&bytes[..error.valid_up_to()]).into_owned()
            }),
        };
        let (Ok(text) | Err(text)) = &decoded;
        let source = Self {
            prefix,
            text: text
                .trim_start_matches('\u{feff}')
                .replace("\r\n", "\n")
                .replace('\r', "\n"),
        };
        match decoded {
            Ok(_) => Ok(source),
            Err(_) => Err(source.error(
                source.text.len(),
                "this is not UTF-8 or UTF-16 text; save the file as UTF-8",
            )),
        }
    }

    /// The rules and the store.
    ///
    /// # Errors
    ///
    /// If anything is unknown, ambiguous or contradictory. The message gives the line and the fix.
    pub fn config(&self) -> Result<Config, Error> {
        self.check(self.parse()?, Tokens::InLibrary)
    }

    /// Like [`config`](Self::config), but for `weir`, which verifies tokens. Unless the rules
    /// are to go live, the file's `[store]` table and its `shadow` for all rules are ignored.
    #[cfg(feature = "sidecar")]
    pub(crate) fn sidecars_config(&self, is_live: bool) -> Result<Config, Error> {
        let mut raw: RawConfig = self.parse()?;
        if !is_live {
            (raw.store, raw.shadow) = Default::default();
        }
        let tokens = raw.jwt.map_or(Tokens::NotSetUp, |_| Tokens::Verified);
        self.check(raw, tokens)
    }

    fn check(&self, raw: RawConfig, tokens: Tokens) -> Result<Config, Error> {
        (raw.check(tokens))
            .map_err(|problem| self.error(self.locate(&problem), &problem.to_string()))
    }

    /// Deserializes the file into the program's own type.
    ///
    /// # Errors
    ///
    /// If the file does not fit `T`. The message gives the line, and suggests a name for a misspelt field.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, Error> {
        toml::from_str(&self.text).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            self.error(offset, &self.explain(error.message(), offset))
        })
    }

    fn explain(&self, message: &str, offset: usize) -> String {
        let line = (self.text.lines().nth(self.line(offset) - 1)).unwrap_or_default();
        // Blame an invisible character only if the syntax is broken. Inside a string or a comment,
        // it is harmless.
        if DeTable::parse(&self.text).is_err()
            && let Some((char, name)) = line.chars().find_map(|char| Some((char, invisible(char)?)))
        {
            let code = u32::from(char);
            return format!(
                "there is {name} (U+{code:04X}), as is often pasted from a web page; delete it, or type a plain space"
            );
        }
        // serde writes: unknown field `x`, expected one of `a`, `b`
        let mut quoted = message.split('`').skip(1).step_by(2);
        if let Some((kind, _)) = message
            .split_once(" `")
            .filter(|(kind, _)| kind.starts_with("unknown "))
            && let Some(name) = quoted.next()
        {
            if message.contains("`name`") && TOP_LEVEL.contains(&name) {
                return format!("{kind} `{name}`; move it above the first table");
            }
            let name: String = name.chars().take(80).flat_map(char::escape_debug).collect();
            return format!(
                "{kind} `{name}`; {}",
                suggest(&name, &quoted.collect::<Vec<_>>())
            );
        }
        // serde quotes a string that it found in place of another type. Remove the string, as it
        // may be a secret.
        let unquoted = message
            .strip_prefix("invalid type: string ")
            .and_then(|rest| rest.rsplit_once(", expected "));
        let message = unquoted.map_or(message.to_owned(), |(_, expected)| {
            format!("invalid type: string, expected {expected}")
        });
        let message: String = redact(&message).chars().take(300).collect();
        if line.contains(['\u{201c}', '\u{201d}', '\u{2018}', '\u{2019}']) {
            format!("{message}; use straight quotes instead of curly ones")
        } else if let Some((found, _)) = message.split_once(", expected u") {
            format!("{found}; write a whole number of a sensible size, without quotes")
        } else if message.contains("expected a sequence") && line.trim_start().starts_with('[') {
            format!("{message}; use double brackets, as in [[rule]]")
        } else {
            message
        }
    }

    /// The offset of the problem's field or, if the field is missing, of its table.
    fn locate(&self, problem: &Problem) -> usize {
        let Ok(top) = DeTable::parse(&self.text) else {
            return 0;
        };
        let top = DeValue::Table(top.into_inner());
        let (mut value, mut offset) = (&top, 0);
        for step in problem.place.iter().rev() {
            let inner = match step {
                Step::Field(name) => value.get(*name),
                Step::Element(index) => value.get(*index),
            };
            let Some(inner) = inner else { break };
            (value, offset) = (inner.get_ref(), inner.span().start);
        }
        offset
    }

    fn line(&self, offset: usize) -> usize {
        1 + self
            .text
            .bytes()
            .take(offset)
            .filter(|&byte| byte == b'\n')
            .count()
    }

    /// An error that gives the line number. The line itself is not quoted, as it may hold a secret.
    fn error(&self, offset: usize, message: &str) -> Error {
        Error::new(format!(
            "{}line {}: {}",
            self.prefix,
            self.line(offset),
            redact(message)
        ))
    }
}

/// Names a character that is invisible or looks like a plain space.
fn invisible(char: char) -> Option<&'static str> {
    Some(match char {
        '\u{a0}' | '\u{2007}' | '\u{202f}' => "a no-break (non-breaking) space",
        '\u{200b}' | '\u{feff}' => "a zero-width space",
        '\u{ad}' | '\u{200c}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}' => {
            "an invisible character"
        }
        _ if char.is_whitespace() && !char.is_ascii() => "an unusual space",
        _ => return None,
    })
}

/// Decodes UTF-16. The error holds the text before the first invalid unit.
fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (units, odd) = bytes.as_chunks();
    let text: String = char::decode_utf16(units.iter().copied().map(unit))
        .map_while(Result::ok)
        .collect();
    if odd.is_empty() && text.encode_utf16().count() == units.len() {
        Ok(text)
    } else {
        Err(text)
    }
}

impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Source").finish_non_exhaustive()
    }
}
