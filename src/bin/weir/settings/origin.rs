//! The one server that the sidecar talks to.

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    path::PathBuf,
    str::FromStr,
};

use http::{
    Uri,
    uri::{Authority, Scheme},
};
use serde::Deserialize;
use tower_weir::__sidecar::expand_env;

use super::address::{Address, bare_port, socket_path};

/// A scheme, a host and a port.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Origin {
    pub(crate) scheme: Scheme,
    pub(crate) authority: Authority,
    /// A Unix socket to connect to, instead of the authority.
    pub(crate) socket: Option<PathBuf>,
}

impl Origin {
    pub(crate) fn is_tls(&self) -> bool {
        self.scheme == Scheme::HTTPS
    }

    pub(crate) fn host(&self) -> &str {
        self.authority.host().trim_matches(['[', ']'])
    }

    /// Whether this is a plain HTTP server on the same machine. That suggests a service behind the
    /// sidecar, rather than an outside provider that it calls.
    pub(crate) fn is_local(&self) -> bool {
        let loopback = self
            .host()
            .parse()
            .is_ok_and(|address: IpAddr| address.is_loopback());
        !self.is_tls() && (loopback || self.host().eq_ignore_ascii_case("localhost"))
    }

    /// The origin at which to connect to a listener on this machine.
    pub(crate) fn of_listener(address: &Address) -> Result<Self, String> {
        let mut address = match address {
            Address::Tcp(address) => *address,
            address => return address.to_string().parse(),
        };
        match address.ip() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
            _ => {}
        }
        Ok(Self::of_url(&format!("http://{address}"))?)
    }

    pub(super) fn of_url(text: &str) -> Result<Self, &'static str> {
        const FORM: &str =
            "the upstream is not a URL; write http://HOST:PORT or https://HOST, or unix:PATH";
        let uri = text.parse::<Uri>().map_err(|_| FORM)?.into_parts();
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
        Ok(Self {
            scheme,
            authority,
            socket: None,
        })
    }
}

impl FromStr for Origin {
    type Err = String;

    fn from_str(template: &str) -> Result<Self, String> {
        let text = expand_env(template).map_err(|error| error.to_string())?;
        let text = text.trim();
        Ok(match (socket_path(text), bare_port(template, text)) {
            (Some(path), _) => Self {
                socket: Some(path?.to_owned()),
                ..Self::of_url("http://localhost")?
            },
            (_, Some(port)) => Self::of_url(&format!("http://127.0.0.1:{port}"))?,
            _ => Self::of_url(text)?,
        })
    }
}

impl TryFrom<String> for Origin {
    type Error = String;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.socket {
            Some(path) => write!(f, "unix:{}", path.display()),
            None => write!(f, "{}://{}", self.scheme, self.authority),
        }
    }
}
