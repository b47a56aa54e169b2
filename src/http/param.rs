//! A path parameter, normalised so that every spelling of a value gives the same key.

use http::request::Parts;

use super::{
    key,
    path::{self, Reading},
    route_tree::{self, Pattern},
    values::Value,
};
use crate::{Error, Key, error::Quoted, identity::fold_case};

/// No server percent-decodes a path more times than this.
const MAX_DECODINGS: usize = 4;

pub(crate) struct Param {
    /// Each pattern, with the index of the segment that holds the parameter.
    patterns: Vec<(Pattern, usize)>,
    ignore_case: bool,
}

impl Param {
    /// Each of `patterns` is in axum's syntax, and must capture `name`.
    pub(crate) fn new(patterns: &[&str], name: &str, ignore_case: bool) -> Result<Self, Error> {
        let cased = |text: &[u8]| {
            if ignore_case {
                fold_case(text)
            } else {
                text.into()
            }
        };
        let parse = |&text: &&str| {
            let normal = cased(&path::normalise(text, Reading::Decoded));
            let pattern = (route_tree::check(text).and_then(|()| Pattern::parse(&normal)))
                .map_err(|why| Error::new(format!("bad path {}: {why}", Quoted(text))))?;
            let position = pattern
                .position_of(&cased(name.as_bytes()))
                .ok_or_else(|| {
                    Error::new(format!(
                        "the path {} has no parameter {}; write it in braces, as in /orgs/{{org}}",
                        Quoted(text),
                        Quoted(name)
                    ))
                })?;
            Ok((pattern, position))
        };
        Ok(Self {
            patterns: patterns.iter().map(parse).collect::<Result<_, Error>>()?,
            ignore_case,
        })
    }

    /// The parameter as a key. All requests in which servers could find different values share one key.
    pub(crate) fn key(&self, request: &Parts) -> Option<Key> {
        let key = key::only(self.values(request))?;
        let is_in_doubt = path::climbs_in_doubt(path::of(request));
        Some(if is_in_doubt { Key::missing() } else { key })
    }

    /// The parameter's value in each reading of the path that has one.
    pub(crate) fn values(&self, request: &Parts) -> impl Iterator<Item = Value> {
        let value = |reading: std::borrow::Cow<'_, [u8]>| {
            let folded = self.ignore_case.then(|| fold_case(&reading));
            let reading = folded.as_deref().unwrap_or(&reading);
            let captured =
                (self.patterns.iter()).find_map(|(pattern, at)| pattern.capture(reading, *at))?;
            Some(self.plain(captured)).filter(|it| !it.is_empty())
        };
        path::readings(path::of(request)).filter_map(value)
    }

    /// Normalises a value by removing escapes, `;` parameters and outer slashes. A number also
    /// loses its plus sign and leading zeros, because a server that parses the number ignores them.
    pub(crate) fn plain(&self, text: &[u8]) -> Value {
        let mut value = Value::from_slice(text);
        for _ in 0..MAX_DECODINGS {
            if !value.iter().any(|byte| b"%;/\\".contains(byte))
                && !matches!(&value[..], b"." | b"..")
            {
                break;
            }
            value = path::normalise(&String::from_utf8_lossy(&value), Reading::Loose)[1..].into();
        }
        let ([b'+', digits @ ..] | digits) = &value[..];
        if !digits.is_empty() && digits.iter().all(u8::is_ascii_digit) {
            let zeros = digits.iter().take_while(|&&digit| digit == b'0').count();
            return digits[zeros.min(digits.len() - 1)..].into();
        }
        if self.ignore_case {
            fold_case(&value)
        } else {
            value
        }
    }
}
