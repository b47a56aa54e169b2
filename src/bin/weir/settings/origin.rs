//! The one server that the sidecar talks to.

use std::{fmt, net::IpAddr, str::FromStr};

use http::{
    Uri,
    uri::{Authority, Scheme},
};
use serde::Deserialize;

/// A scheme, a host and a port.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Origin {
    pub(crate) scheme: Scheme,
    pub(crate) authority: Authority,
}

impl Origin {
    pub(crate) fn is_tls(&self) -> bool {
        self.scheme == Scheme::HTTPS
    }

    pub(crate) fn host(&self) -> &str {
        self.authority.host().trim_matches(['[', ']'])
    }

    /// Whether this is a plain server on the same machine: a service that the sidecar fronts, and
    /// not a provider that it calls.
    pub(crate) fn is_local(&self) -> bool {
        let loopback = self
            .host()
            .parse()
            .is_ok_and(|address: IpAddr| address.is_loopback());
        !self.is_tls() && (loopback || self.host().eq_ignore_ascii_case("localhost"))
    }
}

impl FromStr for Origin {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = "the upstream is not a URL; write http://HOST:PORT or https://HOST";
        let uri = text.trim().parse::<Uri>().map_err(|_| FORM)?.into_parts();
        let scheme = uri
            .scheme
            .filter(|scheme| [Scheme::HTTP, Scheme::HTTPS].contains(scheme))
            .ok_or(FORM)?;
        let authority = uri
            .authority
            .filter(|authority| !authority.host().is_empty())
            .ok_or(FORM)?;
        if authority.as_str().contains('@') {
            return Err(
                "the upstream has a user name; remove it, and let callers send Authorization",
            );
        }
        if authority.port_u16().is_none() && authority.as_str() != authority.host() {
            return Err("the upstream's port is not valid; use 1 to 65535");
        }
        if uri.path_and_query.is_some_and(|path| path != "/") {
            return Err(
                "the upstream has a path; remove it, as each request's path is passed on as it is",
            );
        }
        Ok(Self { scheme, authority })
    }
}

impl TryFrom<String> for Origin {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.scheme, self.authority)
    }
}
