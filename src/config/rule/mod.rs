//! One `[[rule]]`: from its fields to a [`Rule`] and a description.

mod allowance;
mod cost;
mod fairness;
#[cfg(feature = "sidecar")]
mod needs;
mod reads;
mod response;
mod scope;
mod statuses;
mod tiers;

use std::collections::BTreeMap;

use serde::Deserialize;

use self::reads::Reads;
pub(super) use self::reads::{prefixes_in_words, with_prefixes};
use super::{
    calendar::Moment,
    condition::RawConditions,
    key::KeyField,
    limit::RawTier,
    part::Tokens,
    problem::{At, Problem},
    store::StoreSettings,
    value::{List, Span, Text},
};
use crate::{Key, Rule, key::ClientIp, rule::check_name};

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a rule")]
pub(super) struct RawRule {
    pub(super) name: String,
    host: Option<List>,
    path: Option<List>,
    exempt_paths: Option<List>,
    #[serde(default)]
    ignore_path_case: bool,
    methods: Option<List>,
    exempt: Option<List>,
    when: Option<RawConditions>,
    unless: Option<RawConditions>,
    key: Option<List>,
    fallback_key: Option<List>,
    #[serde(default)]
    ignore_key_case: bool,
    ipv4_prefix: Option<u8>,
    ipv6_prefix: Option<u8>,
    missing_key: Option<String>,
    limit: Option<List>,
    algorithm: Option<String>,
    burst: Option<u32>,
    buckets: Option<u32>,
    time_zone: Option<String>,
    resets_at: Option<Moment>,
    tier_by: Option<List>,
    #[serde(default)]
    tier: Vec<RawTier>,
    max_in_flight: Option<u32>,
    min_in_flight: Option<u32>,
    shared: Option<bool>,
    fair_by: Option<List>,
    weights: Option<BTreeMap<String, u32>>,
    cost: Option<Text>,
    adjust: Option<List>,
    count_statuses: Option<List>,
    overload: Option<String>,
    max_wait: Option<Span>,
    priority: Option<String>,
    reserve: Option<BTreeMap<String, u8>>,
    block_for: Option<Span>,
    obey_retry_after: Option<Span>,
    #[serde(default)]
    pub(super) shadow: bool,
}

/// A rule that has been checked.
#[derive(Clone)]
pub(super) struct CheckedRule {
    pub(super) name: String,
    pub(super) rule: Rule,
    pub(super) sentences: Vec<String>,
    pub(super) has_quotas: bool,
    #[cfg(feature = "sidecar")]
    pub(super) needs: Vec<super::need::Need>,
    reads: Reads,
}

impl CheckedRule {
    /// See [`Reads::named`].
    pub(super) fn key(&self, texts: &[&str], field: Option<KeyField>) -> Result<Key, &'static str> {
        self.reads.named(texts, field)
    }

    #[cfg(feature = "sidecar")]
    pub(super) fn client_ip(&self) -> &ClientIp {
        &self.reads.client_ip
    }
}

/// A rule under construction, and the sentences that describe it.
struct Draft {
    rule: Rule,
    words: Vec<String>,
}

impl Draft {
    fn with(mut self, change: impl FnOnce(Rule) -> Rule, sentence: impl Into<String>) -> Self {
        self.words.push(sentence.into());
        Self {
            rule: change(self.rule),
            ..self
        }
    }
}

impl RawRule {
    pub(super) fn check(
        &self,
        client_ip: &ClientIp,
        store: &StoreSettings,
        tokens: Tokens,
    ) -> Result<CheckedRule, Problem> {
        check_name(&self.name).at("name")?;
        let reads = Reads::new(self, client_ip, tokens)?;
        let draft = self.allowance(&reads, store)?;
        let draft = self.scope(draft, &reads)?;
        let draft = self.cost(draft, client_ip)?;
        let Draft { rule, words } = self.response(draft, client_ip)?;
        Ok(CheckedRule {
            name: self.name.clone(),
            rule,
            sentences: words,
            has_quotas: self.limit.is_some(),
            #[cfg(feature = "sidecar")]
            needs: self.needs(&reads),
            reads,
        })
    }
}
