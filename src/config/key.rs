//! A rule's `key`, and the other fields that are written like it.

use std::{iter::zip, net::IpAddr, sync::Arc};

use http::HeaderName;
use serde::Deserialize;

use super::{
    part::{Extractor, Part, Reader},
    value::List,
};
use crate::{
    Key,
    key::{self, ClientIp},
};

/// Which of a rule's fields a client is counted by.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
#[allow(
    unreachable_pub,
    reason = "only the sidecar's hidden module exports it"
)]
#[non_exhaustive]
pub enum KeyField {
    /// `key`.
    Key,
    /// `fallback_key`.
    FallbackKey,
}

/// How to build a key from a request: one or more parts, joined.
#[derive(Clone)]
pub(super) struct KeySpec {
    pub(super) parts: Vec<Part>,
    ignore_case: bool,
}

/// Describes a value that comes from a header, which is believed only from a trusted proxy. The
/// caller ends the sentence with the default value.
pub(super) fn claim_in_words(name: &HeaderName, client_ip: &ClientIp) -> String {
    if client_ip.trusts_no_one() {
        format!("not read from {name}, as no proxy is trusted, and is always")
    } else {
        format!("what a trusted proxy says in {name}, or else")
    }
}

impl KeySpec {
    pub(super) fn parse(List(texts): &List, reader: &Reader<'_>) -> Result<Self, String> {
        if texts.is_empty() {
            return Err("the list is empty; name a key, such as \"ip\"".to_owned());
        }
        Ok(Self {
            parts: (texts.iter().map(|text| Part::parse(text, reader)))
                .collect::<Result<_, _>>()?,
            ignore_case: reader.ignore_case,
        })
    }

    pub(super) fn is_host(&self) -> bool {
        matches!(&self.parts[..], [part] if part.is_host())
    }

    pub(super) fn is_global(&self) -> bool {
        (self.parts.iter()).all(|part| matches!(part, Part::Global))
    }

    pub(super) fn is_address(&self) -> bool {
        matches!(self.parts[..], [Part::Ip(_)])
    }

    pub(super) fn extractor(&self) -> Extractor {
        let parts: Vec<_> = self.parts.iter().map(Part::extractor).collect();
        let joined: Extractor = match <[_; 1]>::try_from(parts) {
            Ok([only]) => only,
            Err(parts) => Arc::new(move |request| parts.iter().map(|part| part(request)).collect()),
        };
        if self.ignore_case {
            Arc::new(key::ignore_case(move |request| joined(request)))
        } else {
            joined
        }
    }

    /// The key of a client that is listed in a tier or in `weights`. Errors leave `text` out, as it
    /// may be a secret.
    pub(super) fn listed(&self, text: &str, has_fallback: bool) -> Result<Key, &'static str> {
        match &self.parts[..] {
            [Part::Global] | [_, _, ..] => Err(
                "only clients that are told apart by one address, token, header or other value can be listed",
            ),
            [Part::Ip(_) | Part::Path] => self.named(&[text]),
            _ if has_fallback && text.trim().parse::<IpAddr>().is_ok() => Err(
                "a tier lists values of `key`, not of `fallback_key`, so anyone could send this address as theirs; use `exempt`, or a rule by \"ip\"",
            ),
            _ => self.named(&[text]),
        }
    }

    /// The key of a client with these values, one for each part. Errors leave the values out, as
    /// they may be secrets.
    pub(super) fn named(&self, texts: &[&str]) -> Result<Key, &'static str> {
        let key_of = |(part, text): (&Part, &&str)| part.key_of(text.trim());
        let key: Key = match (&self.parts[..], texts) {
            ([part], [text]) => key_of((part, text))?,
            (parts, _) if parts.len() == texts.len() => {
                zip(parts, texts).map(key_of).collect::<Result<_, _>>()?
            }
            _ => Err("give one value for each part of the rule's `key`, in order")?,
        };
        Ok(if self.ignore_case { key.folded() } else { key })
    }

    pub(super) fn words(&self) -> String {
        let parts: Vec<_> = self.parts.iter().map(Part::words).collect();
        let case = if self.ignore_case && self.parts.iter().any(Part::has_letters) {
            ", in any letter case"
        } else {
            ""
        };
        parts.join(" and ") + case
    }
}
