//! A rule's `key`, and other values that are read from the request.

use std::{iter::zip, net::IpAddr, sync::Arc};

use http::{
    HeaderName,
    header::{AUTHORIZATION, HOST},
    request::Parts,
};

#[cfg(feature = "sidecar")]
use super::need::Input;
use super::{problem::choose, value::List};
use crate::{
    Key,
    http::{
        field::header_name,
        host,
        key::{self, ClientIp},
        path,
    },
};

pub(super) type Extractor = Arc<dyn Fn(&Parts) -> Option<Key> + Send + Sync>;

/// One or more parts, joined.
#[derive(Clone)]
pub(super) struct KeySpec {
    parts: Vec<Part>,
    ignore_case: bool,
}

#[derive(Clone)]
enum Part {
    Ip,
    Global,
    Bearer,
    Basic,
    Path,
    Host,
    Header(HeaderName),
    /// With its name.
    Query(Extractor, String),
    Cookie(Extractor, String),
}

/// The name in `header:NAME`, if `text` has that form.
pub(super) fn header_reference(text: &str) -> Result<Option<HeaderName>, String> {
    (reference("header", text).map(header_name).transpose()).map_err(|error| error.to_string())
}

fn reference<'a>(kind: &str, text: &'a str) -> Option<&'a str> {
    let (found, name) = text.split_once(':')?;
    found.trim().eq_ignore_ascii_case(kind).then(|| name.trim())
}

/// Describes a header that is believed only from a trusted proxy, up to the value without it.
pub(super) fn claim_in_words(name: &HeaderName, client_ip: &ClientIp) -> String {
    if client_ip.trusts_no_one() {
        format!("not read from {name}, as no proxy is trusted, and is always")
    } else {
        format!("what a trusted proxy says in {name}, or else")
    }
}

impl Part {
    fn parse(text: &str) -> Result<Self, String> {
        if let Some(name) = header_reference(text)? {
            return Ok(Self::Header(name));
        }
        if let Some(name) = reference("query", text) {
            let key = key::query(name).map_err(|error| error.to_string())?;
            return Ok(Self::Query(Arc::new(key), name.to_owned()));
        }
        if let Some(name) = reference("cookie", text) {
            let key = key::cookie(name).map_err(|error| error.to_string())?;
            return Ok(Self::Cookie(Arc::new(key), name.to_owned()));
        }
        // The last three only show in suggestions: text in their form was handled above.
        let options = [
            ("ip", Self::Ip),
            ("global", Self::Global),
            ("bearer", Self::Bearer),
            ("basic", Self::Basic),
            ("path", Self::Path),
            ("host", Self::Host),
            ("header:NAME", Self::Ip),
            ("query:NAME", Self::Ip),
            ("cookie:NAME", Self::Ip),
        ];
        choose(text, &options)
    }

    fn extractor(&self, client_ip: &ClientIp) -> Extractor {
        match self {
            Self::Ip => Arc::new(client_ip.key()),
            Self::Global => Arc::new(key::global()),
            Self::Bearer => unambiguous(AUTHORIZATION, key::bearer_token()),
            Self::Basic => Arc::new(key::basic_user()),
            Self::Path => Arc::new(key::path()),
            Self::Host => unambiguous(HOST, key::host()),
            Self::Header(name) => unambiguous(name.clone(), key::by_header(name.clone())),
            Self::Query(extractor, _) | Self::Cookie(extractor, _) => extractor.clone(),
        }
    }

    fn key_of(&self, text: &str, client_ip: &ClientIp) -> Result<Key, &'static str> {
        Ok(match self {
            Self::Ip => client_ip.key_of(
                (text.parse())
                    .map_err(|_| "clients are told apart by \"ip\", so list addresses")?,
            ),
            Self::Global => Key::global(),
            _ if text.is_empty() => Err("a key is empty; remove it, or set its variable")?,
            Self::Path => path::normalise(text, path::Reading::Loose).into(),
            _ if self.is_host() => host::normalise(text.as_bytes()).as_slice().into(),
            _ => text.into(),
        })
    }

    fn is_host(&self) -> bool {
        matches!(self, Self::Host) || matches!(self, Self::Header(name) if name == HOST)
    }

    fn words(&self) -> String {
        match self {
            Self::Ip => "each client address".to_owned(),
            Self::Global => "all clients together".to_owned(),
            Self::Bearer => "each bearer token".to_owned(),
            Self::Basic => "each user name in Basic authentication".to_owned(),
            Self::Path => "each path".to_owned(),
            Self::Host => "each host".to_owned(),
            Self::Header(name) => format!("each value of {name}"),
            Self::Query(_, name) => {
                format!("each value of the query parameter {}", name.escape_debug())
            }
            Self::Cookie(_, name) => format!("each value of the cookie {name}"),
        }
    }
}

impl KeySpec {
    /// No list means the client's address.
    pub(super) fn parse(list: Option<&List>, ignore_case: bool) -> Result<Self, String> {
        let parts: Vec<_> = match list {
            Some(List(texts)) => {
                (texts.iter().map(|text| Part::parse(text))).collect::<Result<_, _>>()?
            }
            None => vec![Part::Ip],
        };
        if parts.is_empty() {
            return Err("the list is empty; name a key, such as \"ip\"".to_owned());
        }
        Ok(Self { parts, ignore_case })
    }

    pub(super) fn is_host(&self) -> bool {
        matches!(&self.parts[..], [part] if part.is_host())
    }

    pub(super) fn is_global(&self) -> bool {
        (self.parts.iter()).all(|part| matches!(part, Part::Global))
    }

    pub(super) fn has_letters(&self) -> bool {
        (self.parts.iter()).any(|part| !matches!(part, Part::Ip | Part::Global))
    }

    pub(super) fn extractor(&self, client_ip: &ClientIp) -> Extractor {
        let parts: Vec<_> = self
            .parts
            .iter()
            .map(|part| part.extractor(client_ip))
            .collect();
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

    /// The key of a client that a tier or a weight lists. Errors leave `text` out, as it may be a secret.
    pub(super) fn listed(
        &self,
        text: &str,
        has_fallback: bool,
        client_ip: &ClientIp,
    ) -> Result<Key, &'static str> {
        match &self.parts[..] {
            [Part::Global] | [_, _, ..] => Err(
                "only clients that are told apart by one address, token, header or other value can be listed",
            ),
            [Part::Ip | Part::Path] => self.named(&[text], client_ip),
            _ if has_fallback && text.trim().parse::<IpAddr>().is_ok() => Err(
                "a tier lists values of `key`, not of `fallback_key`, so anyone could send this address as theirs; use `exempt`, or a rule by \"ip\"",
            ),
            _ => self.named(&[text], client_ip),
        }
    }

    /// The key of a client with these values, one for each part. Errors leave them out.
    pub(super) fn named(&self, texts: &[&str], client_ip: &ClientIp) -> Result<Key, &'static str> {
        let key_of = |(part, text): (&Part, &&str)| part.key_of(text.trim(), client_ip);
        let key: Key = match (&self.parts[..], texts) {
            ([part], [text]) => key_of((part, text))?,
            (parts, _) if parts.len() == texts.len() => {
                zip(parts, texts).map(key_of).collect::<Result<_, _>>()?
            }
            _ => Err("give one value for each part of the rule's `key`, in order")?,
        };
        Ok(if self.ignore_case { key.folded() } else { key })
    }

    #[cfg(feature = "sidecar")]
    pub(super) fn inputs(&self) -> impl Iterator<Item = Input> {
        self.parts.iter().filter_map(|part| match part {
            Part::Global | Part::Path => None,
            Part::Ip => Some(Input::Address),
            Part::Bearer => Some(Input::Header(AUTHORIZATION)),
            Part::Basic => Some(Input::User),
            Part::Header(name) if name != HOST => Some(Input::Header(name.clone())),
            Part::Host | Part::Header(_) => Some(Input::Host),
            Part::Query(_, name) => Some(Input::Query(name.clone())),
            Part::Cookie(_, name) => Some(Input::Cookie(name.clone())),
        })
    }

    pub(super) fn is_address(&self) -> bool {
        matches!(self.parts[..], [Part::Ip])
    }

    pub(super) fn words(&self) -> String {
        let parts: Vec<_> = self.parts.iter().map(Part::words).collect();
        let case = if self.ignore_case && self.has_letters() {
            ", in any letter case"
        } else {
            ""
        };
        parts.join(" and ") + case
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
