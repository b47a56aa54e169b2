//! A rule's `key`, and other values that are read from the request.

use std::{net::IpAddr, sync::Arc};

use http::{HeaderName, header::AUTHORIZATION, request::Parts};

use super::{problem::choose, value::List};
use crate::{
    Key,
    http::{
        field::header_name,
        key::{self, ClientIp},
        path,
    },
};

pub(super) type Extractor = Arc<dyn Fn(&Parts) -> Option<Key> + Send + Sync>;

/// One or more parts, joined.
#[derive(Clone)]
pub(super) struct KeySpec(Vec<Part>);

#[derive(Clone)]
enum Part {
    Ip,
    Global,
    Bearer,
    Path,
    Header(HeaderName),
}

/// The name in `header:NAME`, if `text` has that form.
pub(super) fn header_reference(text: &str) -> Result<Option<HeaderName>, String> {
    match text.split_once(':') {
        Some((kind, name)) if kind.trim().eq_ignore_ascii_case("header") => {
            header_name(name.trim())
                .map(Some)
                .map_err(|error| error.to_string())
        }
        _ => Ok(None),
    }
}

/// Describes a header that is believed only from a trusted proxy, up to the value without it.
pub(super) fn claim_in_words(name: &HeaderName, client_ip: &ClientIp) -> String {
    if client_ip.trusts_no_one() {
        format!("not read from {name}, as no proxy is trusted, and is always")
    } else {
        format!("what a trusted proxy says in {name}, or else")
    }
}

impl KeySpec {
    pub(super) fn ip() -> Self {
        Self(vec![Part::Ip])
    }

    pub(super) fn parse(list: &List) -> Result<Self, String> {
        let part = |text: &String| match header_reference(text)? {
            Some(name) => Ok(Part::Header(name)),
            // The last option only shows in suggestions: text with a colon was handled above.
            None => choose(
                text,
                &[
                    ("ip", Part::Ip),
                    ("global", Part::Global),
                    ("bearer", Part::Bearer),
                    ("path", Part::Path),
                    ("header:NAME", Part::Ip),
                ],
            ),
        };
        match list.0.iter().map(part).collect::<Result<Vec<_>, _>>()? {
            parts if parts.is_empty() => {
                Err("the list is empty; name a key, such as \"ip\"".to_owned())
            }
            parts => Ok(Self(parts)),
        }
    }

    pub(super) fn extractor(&self, client_ip: &ClientIp) -> Extractor {
        let extractor = |part: &Part| -> Extractor {
            match part {
                Part::Ip => Arc::new(client_ip.key()),
                Part::Global => Arc::new(key::global()),
                Part::Bearer => unambiguous(AUTHORIZATION, key::bearer_token()),
                Part::Path => Arc::new(key::path()),
                Part::Header(name) => unambiguous(name.clone(), key::by_header(name.clone())),
            }
        };
        if let [part] = &self.0[..] {
            return extractor(part);
        }
        let parts: Vec<_> = self.0.iter().map(extractor).collect();
        Arc::new(move |request| parts.iter().map(|part| part(request)).collect())
    }

    /// The key of a client that a tier lists. Errors leave `text` out, as it may be a secret.
    pub(super) fn listed(
        &self,
        text: &str,
        has_fallback: bool,
        client_ip: &ClientIp,
    ) -> Result<Key, &'static str> {
        match self.0[..] {
            [Part::Ip] => match text.trim().parse::<IpAddr>() {
                Ok(address) => Ok(client_ip.key_of(address)),
                Err(_) => Err("the rule's key is \"ip\", so list addresses"),
            },
            _ if text.trim().is_empty() => Err("a key is empty; remove it, or set its variable"),
            [Part::Path] => Ok(path::normalise(text.trim(), path::Reading::Loose).into()),
            [Part::Bearer | Part::Header(_)]
                if has_fallback && text.trim().parse::<IpAddr>().is_ok() =>
            {
                Err(
                    "a tier lists values of `key`, not of `fallback_key`, so anyone could send this address as theirs; use `exempt`, or a rule by \"ip\"",
                )
            }
            [Part::Bearer | Part::Header(_)] => Ok(text.trim().into()),
            _ => Err("tiers need a rule whose key is one address, token, header or path"),
        }
    }

    pub(super) fn words(&self) -> String {
        let part = |part: &Part| match part {
            Part::Ip => "each client address".to_owned(),
            Part::Global => "all clients together".to_owned(),
            Part::Bearer => "each bearer token".to_owned(),
            Part::Path => "each path".to_owned(),
            Part::Header(name) => format!("each value of {name}"),
        };
        self.0.iter().map(part).collect::<Vec<_>>().join(" and ")
    }
}

/// An upstream may read any line of a repeated header, so a client could put a new key on the first
/// and its real one on the last. All requests whose lines differ share one key.
fn unambiguous(
    name: HeaderName,
    key: impl Fn(&Parts) -> Option<Key> + Send + Sync + 'static,
) -> Extractor {
    Arc::new(move |request| {
        let mut lines = request.headers.get_all(&name).into_iter();
        let first = lines.next();
        if lines.any(|line| Some(line) != first) {
            return Some(Key::missing());
        }
        key(request)
    })
}
