//! What a request asks of each of its rules.

use std::{borrow::Cow, ops::Range, sync::Arc};

use http::request::Parts;

use super::{Admission, item::Item};
use crate::{
    Key, MissingKey, Priority, Reason, Refusal,
    fair::Tenant,
    rule::{ActiveRule, Limit},
    store::{Action, Charge, Outcome, Source, Step},
    time::Micros,
};

/// What one request asks of one rule.
pub(super) struct Claim<'a> {
    pub(super) limit: Cow<'a, Arc<Limit>>,
    pub(super) key: Key,
    pub(super) cost: u64,
    pub(super) priority: Priority,
    pub(super) tenant: Option<Tenant>,
    /// Whether the request has waited in this rule's line.
    pub(super) has_queued: bool,
    /// Its part of the admission's steps and outcomes. Empty for a cap.
    pub(super) steps: Range<usize>,
}

impl Claim<'_> {
    pub(super) fn into_owned(self) -> Claim<'static> {
        Claim {
            limit: Cow::Owned(self.limit.into_owned()),
            ..self
        }
    }

    #[inline]
    pub(super) fn is_shadow(&self) -> bool {
        self.limit.options.shadow
    }

    /// Whether it is on quotas, and can be refused for them.
    #[inline]
    pub(super) fn is_enforced(&self) -> bool {
        !self.steps.is_empty() && !self.is_shadow()
    }

    /// How much longer the rule lets the request wait, once it has `waited`.
    pub(super) fn patience(&self, waited: Micros) -> Micros {
        (self.limit.overload.wait_for(self.priority)).saturating_sub(waited)
    }

    /// `steps` under `limit`, with the names that a store outside this process needs.
    fn charges(&self, limit: &Limit, steps: &[Step]) -> impl Iterator<Item = Charge> {
        steps.iter().map(|&step| Charge {
            rule: limit.id.clone(),
            key: self.key.clone(),
            step,
        })
    }

    /// `paid` is what the store made of `steps`, if it has been asked.
    pub(super) fn item(
        &self,
        limit: &Arc<Limit>,
        steps: &[Step],
        paid: Option<(Source, &[Outcome])>,
    ) -> Item {
        let charges = self.charges(limit, steps).collect();
        Item::new(
            limit,
            &self.key,
            charges,
            (self.cost, self.priority, self.tenant),
            paid,
        )
    }
}

impl<'a, const INLINE: usize> Admission<'a, INLINE> {
    /// Adds what `request` asks of `rule`, if anything.
    #[inline]
    pub(super) fn claim<R>(
        &mut self,
        rule: &'a ActiveRule<R>,
        request: &R,
        head: Option<&Parts>,
    ) -> Result<(), Refusal> {
        if rule.exempts(request) {
            return Ok(());
        }
        let mut found = rule.key(request);
        let priority = rule.priority(request);
        if found.is_none() {
            found = self.missing_key(rule, head, priority)?;
        }
        // The key and the tier are large, so each stays where its closure put it.
        let Some(key) = &found else { return Ok(()) };
        let cost = rule.cost(request);
        // A receipt may yet give a free request a cost.
        if cost == 0 && self.receipt_for.is_none() {
            return Ok(());
        }
        let limit = &rule.limit;
        let mut tier = rule.chosen_tier(request);
        if let (None, Some(table)) = (&tier, &limit.options.table) {
            tier = table.get(key);
        }
        let quotas = &tier.as_ref().unwrap_or(&limit.tier).quotas[..];
        if quotas.is_empty() && limit.local.cap.is_none() {
            return Ok(());
        }

        self.is_plain &= limit.is_plain;
        let first = self.steps.len();
        for (index, quota) in (0..).zip(quotas) {
            let mut take = limit.take(quota, cost, priority);
            take.refundable |= self.receipt_for.is_some();
            let take = Action::Take(take);
            self.steps
                .push(limit.id.step(key.fingerprint(), index, *quota, take));
            if !limit.options.shadow {
                self.outcomes.push(Outcome::default());
            }
        }
        let tenant = rule.tenant(request);
        self.is_fair |= tenant.is_some();
        let Some(key) = found else { return Ok(()) };
        self.claims.push(Claim {
            limit: Cow::Borrowed(limit),
            key,
            cost,
            priority,
            tenant,
            has_queued: false,
            steps: first..first + quotas.len(),
        });
        Ok(())
    }

    /// The key for a request that has none, or `None` if the rule then makes no claim.
    #[cold]
    fn missing_key<R>(
        &mut self,
        rule: &ActiveRule<R>,
        head: Option<&Parts>,
        priority: Priority,
    ) -> Result<Option<Key>, Refusal> {
        match rule.missing_key(head) {
            MissingKey::Share => Ok(Some(Key::missing())),
            MissingKey::Skip => Ok(None),
            MissingKey::Refuse => {
                let limit = &rule.limit;
                limit.refuse(false, priority);
                self.report_keyless(limit);
                match limit.options.shadow {
                    true => Ok(None),
                    false => Err(Refusal::bare(&limit.id, Reason::MissingKey, false)),
                }
            }
        }
    }

    /// The claims on quotas that are enforced.
    #[inline]
    pub(super) fn enforced(&self) -> impl Iterator<Item = &Claim<'a>> {
        self.claims.iter().filter(|claim| claim.is_enforced())
    }

    /// A charge for each outcome.
    pub(super) fn charges(&self) -> Vec<Charge> {
        let mut charges = Vec::with_capacity(self.outcomes.len());
        charges.extend(
            self.enforced()
                .flat_map(|claim| claim.charges(&claim.limit, &self.steps[claim.steps.clone()])),
        );
        charges
    }
}
