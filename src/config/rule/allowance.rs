//! What a rule allows, and to whom.

use super::{Draft, RawRule, reads::Reads};
use crate::{
    InFlight, Quota, Rule,
    config::{
        calendar::Calendar,
        limit::{self, Kind, Shape},
        problem::{At, Problem, forbid},
        store::StoreSettings,
    },
};

impl RawRule {
    pub(super) fn allowance(&self, reads: &Reads, store: &StoreSettings) -> Result<Draft, Problem> {
        match self.max_in_flight {
            None => self.quotas(reads, store),
            Some(max) => self.in_flight(max, reads, store),
        }
    }

    fn quotas(&self, reads: &Reads, store: &StoreSettings) -> Result<Draft, Problem> {
        forbid(
            &[
                ("min_in_flight", self.min_in_flight.is_some()),
                ("shared", self.shared.is_some()),
            ],
            "add `max_in_flight`, or remove this",
        )?;
        let limit = (self.limit.as_ref())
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
        if let Some(quota) =
            (tier.quotas.iter().find(is_too_small)).filter(|_| self.tier.is_empty())
        {
            return Err(format!(
                "{cost} can never fit in {quota}; lower it, or raise the limit"
            ))
            .at("cost");
        }
        let (key, whom) = reads.extractor();
        let first = Rule::new(&self.name, tier.quotas[0], move |request| key(request));
        let draft = Draft {
            rule: tier.quotas[1..].iter().copied().fold(first, Rule::quota),
            words: [
                vec![format!("Allows {} for {whom}.", limit::words(&tier))],
                limit::resets(&tier),
            ]
            .concat(),
        };
        let (mut draft, listed) = self.tiers(draft, Kind::Quotas(shape, calendar), reads)?;
        let quotas = [&tier.quotas[..], &listed].concat();
        calendar.check_used(&quotas)?;
        let warning = |quota| {
            format!(
                "Warning: a cost of {cost} can never fit in {quota}, so its clients are always refused."
            )
        };
        (draft.words).extend(quotas.iter().filter(is_too_small).map(warning));
        self.fairness(draft, &quotas, reads)
    }

    fn in_flight(&self, max: u32, reads: &Reads, store: &StoreSettings) -> Result<Draft, Problem> {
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
        let (key, whom) = reads.extractor();
        let (cap, words) = self.cap(max, &whom, store)?;
        let rule = Rule::in_flight(&self.name, cap, move |request| key(request));
        let (draft, _) = self.tiers(Draft { rule, words }, Kind::Cap, reads)?;
        self.fairness(draft, &[], reads)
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
