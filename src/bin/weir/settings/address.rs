//! Where to listen.

use std::{fmt, net::SocketAddr, str::FromStr};

use serde::Deserialize;

/// An address to listen on.
#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Address(pub(crate) SocketAddr);

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let literal = text.trim().replacen("localhost:", "127.0.0.1:", 1);
        literal.parse().map(Self).map_err(|_| {
            format!("{text:?} is not an address; write IP:PORT, such as 127.0.0.1:8080")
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
        self.0.fmt(f)
    }
}
