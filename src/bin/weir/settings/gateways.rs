//! The `[forward_auth]` and `[envoy]` tables.

use std::{
    fmt,
    path::{Path, PathBuf},
};

use serde::Deserialize;
use tower_weir::{
    __sidecar::{Input, expand_env, needs},
    config::Config,
};

use super::{Address, file::beside, list::List};
use crate::error::BoxError;

#[derive(Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ForwardAuthTable {
    pub(crate) listen: Address,
    pub(crate) gateway: Gateway,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) enum Gateway {
    Nginx,
    Caddy,
    Traefik,
    Envoy,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct EnvoyTable {
    pub(crate) listen: Address,
    pub(crate) http: Option<Address>,
    files: List,
}

impl ForwardAuthTable {
    /// Refuses rules that need the response, which forward auth never sees.
    pub(crate) fn check_rules(config: &Config) -> Result<(), String> {
        let is_response = |input: &_| {
            matches!(
                input,
                Input::Status | Input::ResponseHeaders | Input::ResponseBody | Input::End
            )
        };
        match needs(config).find(|need| is_response(&need.input)) {
            Some(need) => Err(format!(
                "rule {:?}: `{}` needs the response, which a gateway does not show to [forward_auth]; remove it, or run weir as a proxy",
                need.rule, need.field
            )),
            None => Ok(()),
        }
    }
}

impl EnvoyTable {
    pub(crate) fn paths(&self, config: &Path) -> Result<Vec<PathBuf>, BoxError> {
        if self.files.0.is_empty() {
            return Err(format!(
                "{}: `files` in [envoy] is empty; name a file or a folder",
                config.display()
            )
            .into());
        }
        let locate = |text: &String| Ok(beside(config, expand_env(text)?.trim().as_ref()));
        self.files.0.iter().map(locate).collect()
    }
}

impl Gateway {
    const NAMED: [(&str, Self); 4] = [
        ("nginx", Self::Nginx),
        ("Caddy", Self::Caddy),
        ("Traefik", Self::Traefik),
        ("Envoy", Self::Envoy),
    ];
}

impl TryFrom<String> for Gateway {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let found = Self::NAMED
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
        found
            .map(|(_, gateway)| *gateway)
            .ok_or("`gateway` must be nginx, caddy, traefik or envoy")
    }
}

impl fmt::Display for Gateway {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(Self::NAMED[*self as usize].0)
    }
}
