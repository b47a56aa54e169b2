//! Normalising the spellings of a host that servers treat as the same, and matching hosts against patterns.

use std::net::Ipv6Addr;

use http::{header::HOST, request::Parts};
use percent_encoding::percent_decode;
use smallvec::SmallVec;

use crate::{Error, error::Quoted};

pub(crate) type Host = SmallVec<[u8; 64]>;

/// The host that the request is for. A host in the request target comes first, because HTTP/2 has
/// no `Host` header, and in HTTP/1.1 the target overrides that header.
pub(super) fn of(request: &Parts) -> Option<Host> {
    named(request).next().filter(|host| !host.is_empty())
}

/// Every host that the request names, since servers disagree on which one counts.
pub(crate) fn named(request: &Parts) -> impl Iterator<Item = Host> {
    let target = (request.uri.authority()).map(|authority| authority.as_str().as_bytes());
    let lines = request.headers.get_all(HOST).into_iter();
    (target.into_iter().chain(lines.map(|line| line.as_bytes()))).map(normalise)
}

/// The host in lower case, with no user, port, escapes or final dot. An IPv6 address takes its
/// shortest form.
pub(crate) fn normalise(authority: &[u8]) -> Host {
    let before = |text: &'_ [u8], end: u8| text.iter().position(|&byte| byte == end);
    let host = (authority.rsplit(|&byte| byte == b'@').next()).unwrap_or_default();
    let host = host.trim_ascii();
    if let [b'[', rest @ ..] = host
        && let Some(end) = before(rest, b'%').or(before(rest, b']'))
        && let Ok(Ok(address)) = str::from_utf8(&rest[..end]).map(str::parse::<Ipv6Addr>)
    {
        return format!("[{address}]").as_bytes().into();
    }
    let name = &host[..before(host, b':').unwrap_or(host.len())];
    let mut name: Host = (percent_decode(name).map(|byte| byte.to_ascii_lowercase())).collect();
    while name.last() == Some(&b'.') {
        name.pop();
    }
    name
}

/// `api.example`, or `*.api.example` for every name under it.
#[derive(Clone, Debug)]
pub(crate) struct HostPattern {
    /// For a wildcard, this starts with the dot, as in `.api.example`.
    name: Host,
    is_wildcard: bool,
}

impl HostPattern {
    pub(crate) fn parse(pattern: &str) -> Result<Self, Error> {
        Self::check(pattern.trim())
            .map_err(|why| Error::new(format!("bad host {}: {why}", Quoted(pattern))))
    }

    fn check(pattern: &str) -> Result<Self, &'static str> {
        let (name, is_wildcard) = match pattern.strip_prefix("*.") {
            Some(name) => (name, true),
            None => (pattern, false),
        };
        let address = (name.strip_prefix('[')).and_then(|rest| rest.strip_suffix(']'));
        let is_label = |label: &str| {
            let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
            !label.is_empty() && label.bytes().all(is_allowed)
        };
        if name.contains('/') {
            return Err("write the name alone, such as \"api.example\", with no scheme or path");
        } else if name.contains('*') || name.starts_with('.') {
            return Err("a wildcard goes at the start, as in \"*.api.example\"");
        } else if name.parse::<Ipv6Addr>().is_ok() {
            return Err("put an IPv6 address in brackets, as in \"[::1]\"");
        } else if !is_wildcard && address.is_some_and(|text| text.parse::<Ipv6Addr>().is_ok()) {
            // A valid IPv6 address has no labels to check.
        } else if name.contains(':') {
            return Err("leave out the port; rules match on the name alone");
        } else if !name.is_ascii() {
            return Err("write the name as browsers send it, in Punycode (\"xn--...\")");
        } else if name.len() > 254 || !name.trim_end_matches('.').split('.').all(is_label) {
            return Err("use letters, digits and '-' between dots, as in \"api.example\"");
        }
        let mut name = normalise(name.as_bytes());
        if is_wildcard {
            name.insert(0, b'.');
        }
        Ok(Self { name, is_wildcard })
    }

    pub(super) fn matches(&self, host: &[u8]) -> bool {
        if self.is_wildcard {
            host.ends_with(&self.name)
        } else {
            *host == *self.name
        }
    }
}
