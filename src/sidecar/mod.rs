//! The parts of the library that only the `weir` binary needs.
//!
//! The binary is always built with the library of its own version, so nothing here is part of the public
//! API, and any of it can change.

mod bare;
mod batch;
#[allow(missing_debug_implementations, reason = "they hold a policy")]
mod dry_run;
mod observer;
mod reveal;

use std::{net::IpAddr, path::Path};

pub use self::{
    batch::{Batch, Counters, Item},
    dry_run::{DryClaim, DryRun, SizedCounters, Sizes},
    observer::{CapUse, Health, Observer, banned_seconds, cap_use, fingerprint, health, observe},
    reveal::{reveal, reveal_with},
};
use crate::{
    Error, Key, Quota, Rule,
    config::{Config, Source},
    quota::Algorithm,
};
pub use crate::{
    config::{
        claims::Claims,
        key::KeyField,
        need::{Input, Need},
        secret::expand_env,
    },
    http::{rejection::is_grpc, values::bearer},
    throttle::Throttle,
};

/// Like [`Source::read`], for another kind of file, whose size may be up to `mebibytes`.
///
/// # Errors
///
/// If it cannot be read, is larger, or is in another encoding.
pub fn read_up_to(path: &Path, mebibytes: u16) -> Result<Source, Error> {
    Source::read_up_to(path, mebibytes)
}

/// Like [`Source::config`], but the rules can also read the [`Claims`] of a token.
///
/// # Errors
///
/// If the file is wrong.
pub fn config(source: &Source) -> Result<Config, Error> {
    source.sidecars_config(true)
}

/// [`config`] for replay, as if the file had no `[store]` and were not all in shadow mode.
///
/// # Errors
///
/// If the rest of the file is wrong.
pub fn config_to_replay(source: &Source) -> Result<Config, Error> {
    source.sidecars_config(false)
}

/// Like [`Config::key`], but `field` can say which of the rule's keys the values are for.
///
/// # Errors
///
/// As for [`Config::key`], or if the rule does not have that field.
pub fn key_by(
    config: &Config,
    rule: &str,
    values: &[&str],
    field: Option<KeyField>,
) -> Result<Key, Error> {
    config.key_by(rule, values, field)
}

/// The key that `rule` gives `address`, and the length of the network prefix that the key keeps.
pub fn network(config: &Config, rule: &str, address: IpAddr) -> (Key, u32) {
    let client_ip = config.client_ip_of(rule);
    (client_ip.key_of(address), client_ip.prefix_of(address))
}

/// The inputs that the rules read besides a request's method and path, for a caller that may not be
/// able to supply them all.
pub fn needs(config: &Config) -> impl Iterator<Item = &Need> {
    config.needs()
}

/// The part of a configuration's `Display` output that comes before the rules.
pub fn describe_settings(config: &Config) -> String {
    config.describe_settings()
}

/// The name of each rule, and the sentences that describe it.
pub fn describe_rules(config: &Config) -> impl Iterator<Item = (&str, &[String])> {
    config.describe_rules()
}

/// A quota in words, with when it resets if it follows the calendar.
pub fn describe_quota(quota: &Quota) -> String {
    match quota.algorithm {
        Algorithm::CalendarWindow => format!("{}, which resets {},", quota.rate(), quota.resets()),
        _ => quota.to_string(),
    }
}

/// Whether the whole file is in shadow mode.
pub fn is_shadow(config: &Config) -> bool {
    config.is_shadow
}

/// A copy of `rule` under another name, with its own quotas scaled to `percent`. Its tiers are not scaled.
pub fn scaled(rule: &Rule, name: String, percent: u32) -> Rule {
    let mut copy = rule.clone();
    copy.options.name = name;
    for quota in &mut copy.options.quotas {
        *quota = quota.part(percent, 100);
    }
    copy
}
