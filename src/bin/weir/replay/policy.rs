//! The rules of the configuration file, and which of them can be replayed from the logs.

use std::path::Path;

use http::{HeaderName, header};
use tower_weir::{
    __sidecar::{self, Input, Need},
    Rule,
    config::{Config, Source},
};

use crate::error::BoxError;
use crate::view::words::Clean;

pub(crate) struct Policy {
    /// Loaded without `[store]`, so the store's secrets and files need not be available.
    pub(super) config: Config,
}

/// A rule of the file.
pub(super) struct Replayed {
    pub(super) rule: Rule,
    /// Why it cannot be replayed.
    pub(super) obstacle: Option<String>,
    pub(super) has_secret_keys: bool,
    pub(super) reads_address: bool,
}

impl Policy {
    pub(crate) fn read(path: &Path) -> Result<Self, BoxError> {
        let source = Source::read(path)?;
        let config = __sidecar::config_to_replay(&source)?;
        if config.rules().next().is_none() {
            Err(format!("{} has no [[rule]] to replay", path.display()))?;
        }
        Ok(Self { config })
    }

    pub(super) fn forwarded_header(&self) -> &HeaderName {
        self.config.client_ip().header_name()
    }

    /// The rules, in the file's order. `lack` says why the logs do not have an input.
    pub(super) fn rules(&self, lack: impl Fn(&Input) -> Option<String>) -> Vec<Replayed> {
        let replayed = |rule: Rule| {
            let needs = || __sidecar::needs(&self.config).filter(|need| need.rule == rule.name());
            let obstacle = |Need { field, input, .. }: &Need| {
                Some(format!(
                    "`{field}` needs {}, {}",
                    words(input),
                    lack(input)?
                ))
            };
            let is_key = |need: &&Need| need.field.ends_with("key");
            Replayed {
                obstacle: needs().find_map(obstacle),
                has_secret_keys: needs().filter(is_key).any(|it| may_be_secret(&it.input)),
                reads_address: needs().any(|it| it.input == Input::Address),
                rule,
            }
        };
        self.config.rules().map(replayed).collect()
    }
}

/// The rules that can be replayed, each renamed to its index in the file, so that [`place`] is fast.
pub(super) fn numbered(rules: &[Replayed]) -> impl Iterator<Item = Rule> {
    let replayed = rules
        .iter()
        .enumerate()
        .filter(|(_, it)| it.obstacle.is_none());
    replayed.map(|(place, it)| __sidecar::scaled(&it.rule, place.to_string(), 100))
}

pub(super) fn place(name: &str) -> usize {
    name.bytes()
        .fold(0, |place, digit| place * 10 + usize::from(digit - b'0'))
}

fn words(input: &Input) -> String {
    match input {
        Input::Address => "the client's address",
        Input::Host => "the host",
        Input::Query(name) => return format!("the query parameter {}", Clean(name)),
        Input::Cookie(name) => return format!("the cookie {name}"),
        Input::Param => "the path",
        Input::Claim(name) => return format!("the claim {} of a verified token", Clean(name)),
        Input::User => "the user name",
        Input::Header(name) => return format!("the header {name}"),
        Input::Status => "the status",
        Input::ResponseHeaders => "the response's headers",
        Input::ResponseBody => "the response's body",
        Input::End => "to know when each response ended",
    }
    .to_owned()
}

fn may_be_secret(input: &Input) -> bool {
    match input {
        Input::Address | Input::Host => false,
        Input::Header(name) => name != header::USER_AGENT,
        _ => true,
    }
}
