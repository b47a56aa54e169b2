//! What a rule allows, and to whom.

use std::sync::Arc;

use super::{Draft, RawRule};
use crate::{
    InFlight, Quota, Rule,
    config::{
        calendar::Calendar,
        key::{Extractor, KeySpec},
        limit::{self, Kind, Shape},
        problem::{At, Problem, forbid},
        store::StoreSettings,
    },
    key::{self, ClientIp},
};

impl RawRule {
    /// Of `key` and of `fallback_key`.
    pub(super) fn key_specs(&self) -> Result<(KeySpec, Option<KeySpec>), Problem> {
        let parse = |list| KeySpec::parse(list, self.ignore_key_case);
        let spec = parse(self.key.as_ref()).at("key")?;
        let fallback = self.fallback_key.as_ref().map(|list| parse(Some(list)));
        Ok((spec, fallback.transpose().at("fallback_key")?))
    }

    fn key(&self, client_ip: &ClientIp) -> Result<(KeySpec, Extractor, String), Problem> {
        let (spec, fallback) = self.key_specs()?;
        let tenant = KeySpec::parse(self.fair_by.as_ref(), self.ignore_key_case).at("fair_by")?;
        let has_letters = [&spec, &tenant]
            .into_iter()
            .chain(&fallback)
            .any(KeySpec::has_letters);
        forbid(
            &[("ignore_key_case", self.ignore_key_case && !has_letters)],
            "this rule's key has no letters; remove this, or set `key`",
        )?;
        let (first, words) = (spec.extractor(client_ip), spec.words());
        let Some(fallback) = fallback else {
            return Ok((spec, first, words));
        };
        let second = fallback.extractor(client_ip);
        let either = key::either(
            move |request| first(request),
            move |request| second(request),
        );
        Ok((
            spec,
            Arc::new(either),
            format!("{words}, or else {}", fallback.words()),
        ))
    }

    pub(super) fn allowance(
        &self,
        client_ip: &ClientIp,
        store: &StoreSettings,
    ) -> Result<Draft, Problem> {
        let (spec, extractor, whom) = self.key(client_ip)?;
        let key = move |request: &_| extractor(request);
        let listed = |text: &str| spec.listed(text, self.fallback_key.is_some(), client_ip);
        let Some(max) = self.max_in_flight else {
            forbid(
                &[
                    ("min_in_flight", self.min_in_flight.is_some()),
                    ("shared", self.shared.is_some()),
                ],
                "add `max_in_flight`, or remove this",
            )?;
            let limit = self
                .limit
                .as_ref()
                .ok_or("this is missing; add one, such as limit = \"100/min\"")
                .at("limit")?;
            let shape = Shape::parse(self.algorithm.as_deref(), self.buckets)?;
            let calendar = Calendar {
                time_zone: self.time_zone.as_deref(),
                resets_at: self.resets_at.as_ref(),
            };
            let tier = shape.tier(limit, self.burst, calendar)?;
            (tier
                .quotas
                .iter()
                .try_for_each(|quota| store.supports(quota)))
            .at("algorithm")?;
            let cost = self.fixed_cost().filter(|_| !self.is_soft()).unwrap_or(0);
            let is_too_small = |quota: &&Quota| (1..cost).contains(&quota.capacity());
            if let Some(quota) = tier
                .quotas
                .iter()
                .find(is_too_small)
                .filter(|_| self.tier.is_empty())
            {
                return Err(format!(
                    "{cost} can never fit in {quota}; lower it, or raise the limit"
                ))
                .at("cost");
            }
            let mut rule = tier.quotas[1..]
                .iter()
                .copied()
                .fold(Rule::new(&self.name, tier.quotas[0], key), Rule::quota);
            let (table, listed_quotas, tiers) = limit::table(
                &self.tier,
                Kind::Quotas(shape, calendar),
                spec.is_host(),
                listed,
            )?;
            let quotas = [&tier.quotas[..], &listed_quotas].concat();
            calendar.check_used(&quotas)?;
            if !tiers.is_empty() {
                rule = rule.tier_table(&table);
            }
            let warning = |quota| {
                format!(
                    "Warning: a cost of {cost} can never fit in {quota}, so its clients are always refused."
                )
            };
            let draft = Draft {
                rule,
                words: [
                    vec![format!("Allows {} for {whom}.", limit::words(&tier))],
                    limit::resets(&tier),
                    tiers,
                    quotas.iter().filter(is_too_small).map(warning).collect(),
                ]
                .concat(),
            };
            return self.fairness(draft, &quotas, client_ip);
        };
        let for_quotas = [
            ("limit", self.limit.is_some()),
            ("algorithm", self.algorithm.is_some()),
            ("burst", self.burst.is_some()),
            ("buckets", self.buckets.is_some()),
            ("time_zone", self.time_zone.is_some()),
            ("resets_at", self.resets_at.is_some()),
            ("adjust", self.adjust.is_some()),
            ("count_statuses", self.count_statuses.is_some()),
            ("block_for", self.block_for.is_some()),
            ("obey_retry_after", self.obey_retry_after.is_some()),
        ];
        forbid(
            &for_quotas,
            "this does not go with `max_in_flight`; put it in a second rule",
        )?;
        let (table, _, tiers) = limit::table(&self.tier, Kind::Cap, spec.is_host(), listed)?;
        let (cap, words) = self.cap(max, &whom, store)?;
        let mut rule = Rule::in_flight(&self.name, cap, key);
        if !tiers.is_empty() {
            rule = rule.tier_table(&table);
        }
        let words = [words, tiers].concat();
        self.fairness(Draft { rule, words }, &[], client_ip)
    }

    fn cap(
        &self,
        max: u32,
        whom: &str,
        store: &StoreSettings,
    ) -> Result<(InFlight, Vec<String>), Problem> {
        let adapts = self.min_in_flight.is_some();
        if self.shared == Some(true) {
            forbid(
                &[
                    ("min_in_flight", adapts),
                    ("fair_by", self.fair_by.is_some()),
                ],
                "a shared cap cannot do this, as each server sees only its own requests; put it in a second rule",
            )?;
            let mut words = vec![format!(
                "Allows {max} in flight for {whom}, on all servers together."
            )];
            if !store.is_shared() {
                words.push("Warning: there is no store under [store], so each server has a cap of its own.".to_owned());
            }
            return Ok((InFlight::max(max).shared(), words));
        }
        forbid(
            &[("tier", adapts && !self.tier.is_empty())],
            "a cap that adapts has one size for all clients; remove this, or `min_in_flight`",
        )?;
        let (cap, count) = match self.min_in_flight {
            None => (InFlight::max(max), max.to_string()),
            Some(min) if min <= max => (
                InFlight::adaptive(min..=max),
                format!("{min} to {max}, following latency,"),
            ),
            Some(min) => Err(format!("{min} is above `max_in_flight`; use at most {max}"))
                .at("min_in_flight")?,
        };
        Ok((cap, vec![format!("Allows {count} in flight for {whom}.")]))
    }
}
