//! Rules from a file, or from an app's own settings.
//!
//! ```
//! use tower_weir::config::Config;
//!
//! # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tower_weir::Error> {
//! let config: Config = r#"
//!     [[rule]]
//!     name = "login"
//!     path = "/login"
//!     key = "ip"
//!     limit = "5/min"
//! "#.parse()?;
//! let layer = config.layer().await?;
//!
//! // When the file changes:
//! layer.handle().replace_rules(config.rules())?;
//! # Ok(()) }
//! ```
//!
//! [`Config`] implements `Deserialize`, so it can be a field of settings in JSON, YAML or any other
//! serde format. `docs/configuration.md` lists every field.

mod calendar;
#[cfg(feature = "sidecar")]
pub(crate) mod claims;
mod condition;
pub(crate) mod key;
mod limit;
#[cfg(feature = "sidecar")]
pub(crate) mod need;
mod part;
mod problem;
mod rule;
pub(crate) mod secret;
mod source;
mod store;
mod value;

use std::{collections::HashSet, fmt, path::Path, str::FromStr};

use serde::{Deserialize, Deserializer, de, de::IgnoredAny};

use self::{
    key::KeyField,
    part::Tokens,
    problem::{At, Problem, choose},
    rule::{CheckedRule, RawRule, prefixes_in_words, with_prefixes},
    store::{RawStore, StoreSettings},
    value::List,
};
pub use self::{source::Source, value::deserialize_duration};
use crate::{
    Error, Headers, Key, RateLimitLayer, Rule, error::Quoted, http::style::Style, key::ClientIp,
};

/// A checked configuration. `Display` says what it does in plain words.
#[derive(Clone)]
pub struct Config {
    rules: Vec<CheckedRule>,
    client_ip: ClientIp,
    /// Sentences about `ipv4_prefix` and `ipv6_prefix`, for `Display`.
    prefixes: Vec<String>,
    headers: Headers,
    help_link: Option<String>,
    max_waiters: Option<usize>,
    pub(crate) is_shadow: bool,
    store: StoreSettings,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table of settings")]
struct RawConfig {
    trusted_proxies: Option<List>,
    trusted_hops: Option<usize>,
    forwarded_header: Option<String>,
    ipv4_prefix: Option<u8>,
    ipv6_prefix: Option<u8>,
    headers: Option<String>,
    help_link: Option<String>,
    max_waiters: Option<usize>,
    #[serde(default)]
    shadow: bool,
    #[serde(default)]
    store: RawStore,
    #[serde(default)]
    rule: Vec<RawRule>,
    // The sidecar reads these from the same file.
    #[serde(rename = "listen")]
    _listen: Option<IgnoredAny>,
    #[serde(rename = "upstream")]
    _upstream: Option<IgnoredAny>,
    #[serde(rename = "admin")]
    _admin: Option<IgnoredAny>,
    #[serde(rename = "admin_token")]
    _admin_token: Option<IgnoredAny>,
    #[serde(rename = "access_log")]
    _access_log: Option<IgnoredAny>,
    #[serde(rename = "cors_origins")]
    _cors_origins: Option<IgnoredAny>,
    #[serde(rename = "forward_auth")]
    _forward_auth: Option<IgnoredAny>,
    #[serde(rename = "envoy")]
    _envoy: Option<IgnoredAny>,
    #[cfg_attr(not(feature = "sidecar"), expect(dead_code))]
    jwt: Option<IgnoredAny>,
    #[serde(rename = "sidecar")]
    _sidecar: Option<IgnoredAny>,
}

impl Config {
    /// Reads a TOML file, as [`Source::read`] does, and checks it.
    ///
    /// # Errors
    ///
    /// If the file cannot be read or is invalid. The message gives the line and the fix.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, Error> {
        Source::read(path)?.config()
    }

    /// A layer with these rules and this store.
    ///
    /// # Errors
    ///
    /// If a SQLite file cannot be used, or a server is `required` and cannot be reached.
    pub async fn layer(&self) -> Result<RateLimitLayer, Error> {
        let mut layer = RateLimitLayer::from_rules(self.rules())?.headers(self.headers);
        if let Some(link) = &self.help_link {
            layer = layer.help_link(link)?;
        }
        if let Some(max) = self.max_waiters {
            layer = layer.max_waiters(max);
        }
        self.store.attach(layer).await
    }

    /// The rules, for [`Handle::replace_rules`](crate::Handle::replace_rules) or to add your own to.
    pub fn rules(&self) -> impl Iterator<Item = Rule> {
        self.rules.iter().map(|checked| checked.rule.clone())
    }

    /// The key that `rule` gives a client, to pass to a [`Handle`](crate::Handle).
    ///
    /// `values` has one value for each part of the rule's `key`, written as in a tier's `keys`. For
    /// a `global` part, any text will do. If the rule has `fallback_key = "ip"`, an address names
    /// the client that is counted by that address.
    ///
    /// # Errors
    ///
    /// If no rule with quotas has that name, or the values do not suit its key. The message does
    /// not show the values.
    pub fn key(&self, rule: &str, values: &[&str]) -> Result<Key, Error> {
        self.key_by(rule, values, None)
    }

    /// [`key`](Self::key), where `field` can say which of the rule's keys the values are for.
    pub(crate) fn key_by(
        &self,
        rule: &str,
        values: &[&str],
        field: Option<KeyField>,
    ) -> Result<Key, Error> {
        let found = (self.rules.iter()).find(|checked| checked.name == rule && checked.has_quotas);
        let found = found.ok_or_else(|| {
            Error::new(format!("no rule with a `limit` is named {}", Quoted(rule)))
        })?;
        found.key(values, field).map_err(Error::new)
    }

    #[cfg(feature = "sidecar")]
    pub(crate) fn needs(&self) -> impl Iterator<Item = &need::Need> {
        self.rules.iter().flat_map(|checked| &checked.needs)
    }

    /// The part of the `Display` text that comes before the rules.
    pub(crate) fn describe_settings(&self) -> String {
        let shadow = "The whole file is in shadow mode: no request is refused or delayed.";
        let mut sentences = [&[self.store.to_string()], &self.prefixes[..]].concat();
        sentences.extend(self.is_shadow.then(|| shadow.to_owned()));
        sentences.join("\n")
    }

    /// The name of each rule, and the sentences that describe it.
    #[cfg(feature = "sidecar")]
    pub(crate) fn describe_rules(&self) -> impl Iterator<Item = (&str, &[String])> {
        self.rules.iter().map(|it| (&*it.name, &*it.sentences))
    }

    /// How the rule of that name finds a client's address.
    #[cfg(feature = "sidecar")]
    pub(crate) fn client_ip_of(&self, rule: &str) -> &ClientIp {
        let found = self.rules.iter().find(|checked| checked.name == rule);
        found.map_or(&self.client_ip, CheckedRule::client_ip)
    }

    /// How these rules find a client's address.
    pub fn client_ip(&self) -> &ClientIp {
        &self.client_ip
    }

    /// The names of the settings that differ from those of `running`, and that need a restart
    /// because replacing the rules does not apply them.
    pub fn needs_restart(&self, running: &Self) -> Vec<&'static str> {
        let changes = [
            ("headers", self.headers != running.headers),
            ("help_link", self.help_link != running.help_link),
            ("max_waiters", self.max_waiters != running.max_waiters),
            ("store", self.store != running.store),
        ];
        changes
            .into_iter()
            .filter_map(|(name, changed)| changed.then_some(name))
            .collect()
    }
}

impl RawConfig {
    fn check(mut self, tokens: Tokens) -> Result<Config, Problem> {
        self.rule
            .iter_mut()
            .for_each(|rule| rule.shadow |= self.shadow);
        let client_ip = self.client_ip()?;
        let store = self
            .store
            .clone()
            .check()
            .map_err(|problem| problem.under("store"))?;
        let mut names = HashSet::new();
        let mut rules = Vec::new();
        for (index, raw) in self.rule.iter().enumerate() {
            let checked = match names.insert(&raw.name) {
                true => raw.check(&client_ip, &store, tokens),
                false => {
                    Err("an earlier rule has this name; rename one, as counters belong to the name")
                        .at("name")
                }
            };
            let about = format!("rule {}", Quoted(&raw.name));
            rules.push(
                checked.map_err(|problem| problem.about(&about).in_element(index).under("rule"))?,
            );
        }
        let styles = [
            ("x-ratelimit", Headers::XRateLimit),
            ("x-ratelimit-unix", Headers::XRateLimitUnix),
            ("ietf-draft-11", Headers::IetfDraft11),
            ("ietf-draft-12", Headers::IetfDraft12),
            ("none", Headers::None),
        ];
        let headers = self
            .headers
            .map_or(Ok(Headers::default()), |name| choose(&name, &styles))
            .at("headers")?;
        if let Some(link) = &self.help_link {
            Style::default().set_help(link).at("help_link")?;
        }
        Ok(Config {
            rules,
            client_ip,
            prefixes: prefixes_in_words(self.ipv4_prefix, self.ipv6_prefix).collect(),
            headers,
            help_link: self.help_link,
            max_waiters: self.max_waiters,
            is_shadow: self.shadow,
            store,
        })
    }

    fn client_ip(&self) -> Result<ClientIp, Problem> {
        let mut client_ip = match (&self.trusted_proxies, self.trusted_hops) {
            (Some(_), Some(_)) => {
                Err("`trusted_proxies` is set too; keep one").at("trusted_hops")?
            }
            (Some(networks), None) => ClientIp::new()
                .trusted_proxies(&networks.0)
                .at("trusted_proxies")?,
            (None, hops) => ClientIp::new().trusted_hops(hops.unwrap_or(0)),
        };
        if let Some(name) = &self.forwarded_header {
            if client_ip.trusts_no_one() {
                return Err("no proxy is trusted to set it; add `trusted_proxies`")
                    .at("forwarded_header");
            }
            client_ip = client_ip.header(name.trim()).at("forwarded_header")?;
        }
        with_prefixes(client_ip, self.ipv4_prefix, self.ipv6_prefix)
    }
}

/// Reads TOML text.
impl FromStr for Config {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Source::decode(None, text.as_bytes(), source::MAX_MEBIBYTES)?.config()
    }
}

impl<'de> Deserialize<'de> for Config {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        RawConfig::deserialize(deserializer)?
            .check(Tokens::InLibrary)
            .map_err(de::Error::custom)
    }
}

impl fmt::Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.describe_settings())?;
        if self.rules.is_empty() {
            f.write_str("\nThere are no rules: every request passes.")?;
        }
        self.rules.iter().try_for_each(|it| {
            write!(
                f,
                "\nRule {}:\n  {}",
                Quoted(&it.name),
                it.sentences.join("\n  ")
            )
        })
    }
}

impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config")
            .field("rules", &self.rules().collect::<Vec<_>>())
            .finish_non_exhaustive()
    }
}
