//! Where to listen.

use std::{
    fmt,
    net::SocketAddr,
    path::{Path, PathBuf},
    str::FromStr,
};

use serde::Deserialize;
use tower_weir::__sidecar::expand_env;

/// An address to listen on.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) enum Address {
    Tcp(SocketAddr),
    /// On every interface, over IPv4 and IPv6.
    Port(u16),
    Unix(PathBuf),
}

/// The port in `:8080`, or in `${PORT}`. `text` is `template`, expanded.
pub(super) fn bare_port(template: &str, text: &str) -> Option<u16> {
    let port = text
        .strip_prefix(':')
        .or(template.contains('$').then_some(text));
    port?.parse().ok()
}

/// The path in `unix:PATH`.
pub(super) fn socket_path(text: &str) -> Option<Result<&Path, String>> {
    let path = text.strip_prefix("unix:")?;
    Some(match path.strip_prefix("//").unwrap_or(path) {
        _ if !cfg!(unix) => Err("this system has no Unix sockets; use a port".to_owned()),
        "" => Err("the socket has no path; write one, such as unix:/run/app.sock".to_owned()),
        path => Ok(Path::new(path)),
    })
}

impl FromStr for Address {
    type Err = String;

    fn from_str(template: &str) -> Result<Self, String> {
        let text = expand_env(template).map_err(|error| error.to_string())?;
        let text = text.trim();
        if let Some(path) = socket_path(text) {
            return Ok(Self::Unix(path?.to_owned()));
        }
        let literal = text.replacen("localhost:", "127.0.0.1:", 1);
        let address =
            (literal.parse().map(Self::Tcp).ok()).or(bare_port(template, text).map(Self::Port));
        address.ok_or_else(|| {
            format!("{text:?} is not an address; write IP:PORT, such as 127.0.0.1:8080, or :PORT or unix:PATH")
        })
    }
}

impl TryFrom<String> for Address {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Port(port) => write!(f, ":{port}"),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}
