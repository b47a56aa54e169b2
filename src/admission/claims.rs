//! What a request asks of each of its rules.

use std::{borrow::Cow, collections::HashSet, ops::Range, sync::Arc};

use http::request::Parts;
use smallvec::SmallVec;

use super::item::Item;
use crate::{
    Key, MissingKey, Priority, Reason, Refusal, Report, RuleOutcome, Ruling,
    algorithm::Take,
    fair::Tenant,
    http::style::{Detail, Style},
    rule::{ActiveRule, Limit, Policy},
    store::{Action, Charge, Outcome, Source, Step},
    time::Micros,
};

/// What one request asks of one rule.
pub(crate) struct Claim<'a> {
    pub(crate) limit: Cow<'a, Arc<Limit>>,
    pub(crate) key: Key,
    /// What it is charged up front. Under fair shares that can be less than the rule's `estimate`.
    pub(crate) cost: u64,
    pub(crate) estimate: u64,
    pub(crate) priority: Priority,
    pub(super) tenant: Option<Tenant>,
    /// How long this rule has made the request wait.
    pub(super) waited: Micros,
    /// Under a local cap: the client's own, if its tier gives one.
    pub(super) tier_cap: Option<u32>,
    /// Its part of the request's steps and outcomes. Empty for a local cap.
    pub(crate) steps: Range<usize>,
}

impl Claim<'_> {
    #[inline]
    pub(super) fn is_shadow(&self) -> bool {
        self.limit.options.shadow
    }

    /// Whether it is on the store's counters, and can be refused for them.
    #[inline]
    pub(super) fn is_enforced(&self) -> bool {
        !self.steps.is_empty() && !self.is_shadow()
    }

    /// How much longer the rule lets the request wait, once it has `waited` for any rule.
    pub(super) fn patience(&self, waited: Micros) -> Micros {
        (self.limit.overload.wait_for(self.priority)).saturating_sub(waited)
    }

    pub(super) fn ruling(&self, outcome: Option<RuleOutcome>, delay: Micros) -> Ruling {
        Ruling {
            rule: self.limit.id.clone(),
            key: self.key.clone(),
            cost: self.cost,
            outcome,
            delay,
        }
    }
}

/// All of a request's claims, and the store's latest answer to them. `INLINE` claims and steps are held
/// without allocating.
pub(crate) struct Claims<'a, const INLINE: usize> {
    pub(crate) list: SmallVec<[Claim<'a>; INLINE]>,
    /// One for each quota of each claim. Those of shadow rules come last.
    pub(crate) steps: SmallVec<[Step; INLINE]>,
    /// One for each step that is enforced, which the store decides together.
    pub(super) outcomes: SmallVec<[Outcome; INLINE]>,
    pub(super) source: Source,
    /// Whether every claim is on a rule that [is plain](Limit::is_plain), and has no report or receipt.
    pub(super) are_plain: bool,
    /// Whether any is on a rule that lets requests wait.
    pub(super) may_wait: bool,
    /// What the response says of the quotas.
    pub(super) detail: Detail,
    /// If the response gets one. Until the request is decided, it has only the rules that found no key.
    pub(super) report: Option<Report>,
    /// If the handler gets one.
    pub(super) receipt: Option<Box<ForReceipt>>,
}

pub(super) struct ForReceipt {
    /// The names of the layer's rules.
    pub(super) rules: Arc<HashSet<String>>,
    /// The rules under which the request is free, unless its handler gives it a cost.
    pub(super) free: Vec<(Item, Ruling)>,
}

impl<'a, const INLINE: usize> Claims<'a, INLINE> {
    /// Takes no arguments, so that it is written in place and not copied there.
    #[inline(always)]
    pub(crate) fn new() -> Self {
        Self {
            list: SmallVec::new(),
            steps: SmallVec::new(),
            outcomes: SmallVec::new(),
            source: Source::Store,
            are_plain: true,
            may_wait: false,
            detail: Detail::Nothing,
            report: None,
            receipt: None,
        }
    }

    /// Gets ready for what the layer shows of a request, before any rule reads it.
    #[inline]
    pub(super) fn expose<R>(&mut self, policy: &Policy<R>, style: &Style) {
        self.detail = style.detail();
        if style.expose_report {
            (self.report, self.are_plain) = (Some(Report::default()), false);
        }
        if style.expose_receipt {
            let (rules, free) = (policy.names().clone(), Vec::new());
            (self.receipt, self.are_plain) = (Some(Box::new(ForReceipt { rules, free })), false);
        }
    }

    /// Moves everything to the heap, with no room to spare, as thousands of requests may be waiting.
    pub(super) fn take_owned(&mut self) -> Claims<'static, 0> {
        let owned = |claim: Claim<'_>| Claim {
            limit: Cow::Owned(claim.limit.into_owned()),
            ..claim
        };
        let list: Box<[_]> = self.list.drain(..).map(owned).collect();
        Claims {
            list: list.into_vec().into(),
            steps: self.steps.to_vec().into(),
            outcomes: self.outcomes.to_vec().into(),
            report: self.report.take(),
            receipt: self.receipt.take(),
            source: self.source,
            are_plain: self.are_plain,
            may_wait: self.may_wait,
            detail: self.detail,
        }
    }

    /// Adds what `request` asks of `rules`. After a refusal the rest still read it, for the report.
    #[inline]
    pub(crate) fn read<R: 'a>(
        &mut self,
        rules: impl Iterator<Item = &'a ActiveRule<R>>,
        request: &R,
        head: Option<&Parts>,
    ) -> Result<(), Refusal> {
        let mut first_refusal = None;
        for rule in rules {
            if let Err(refusal) = self.add(rule, request, head) {
                if self.report.is_none() {
                    return Err(refusal);
                }
                first_refusal.get_or_insert(refusal);
            }
        }
        first_refusal.map_or(Ok(()), Err)
    }

    #[inline]
    fn add<R>(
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
        let (limit, cost, has_receipt) = (&rule.limit, rule.cost(request), self.receipt.is_some());
        if cost == 0 && (!has_receipt || limit.options.is_cap()) {
            return Ok(());
        }
        let mut tier = rule.chosen_tier(request);
        if let (None, Some(table)) = (&tier, &limit.options.table) {
            tier = table.get(key);
        }
        let tier = tier.as_ref().filter(|tier| limit.suits(tier));
        let (mut quotas, mut tier_cap) = (&tier.unwrap_or(&limit.tier).quotas[..], None);
        let Some(first) = quotas.first() else {
            return Ok(());
        };
        if limit.local.cap.is_some() {
            (quotas, tier_cap) = (&[], tier.map(|_| first.count()));
        }

        self.are_plain &= limit.is_plain;
        self.may_wait |= limit.overload.max_wait > 0;
        let (tenant, estimate) = (rule.tenant(request), cost);
        let cost = tenant.map_or(cost, |it| limit.expected_cost(it, estimate, has_receipt));
        let first = self.steps.len();
        for (index, quota) in (0..).zip(quotas) {
            let take = limit.take(quota, cost, priority, has_receipt);
            self.steps.push(limit.step(key, index, quota, take));
            if !limit.options.shadow {
                self.outcomes.push(Outcome::default());
            }
        }
        let Some(key) = found else { return Ok(()) };
        self.list.push(Claim {
            limit: Cow::Borrowed(limit),
            key,
            cost,
            estimate,
            priority,
            tenant,
            waited: 0,
            tier_cap,
            steps: first..first + quotas.len(),
        });
        if cost == 0 && !limit.options.shadow {
            self.set_aside_free_claim();
        }
        Ok(())
    }

    /// A free request asks nothing of the store. But its receipt may yet give it a cost.
    #[cold]
    fn set_aside_free_claim(&mut self) {
        if let (Some(claim), Some(receipt)) = (self.list.pop(), &mut self.receipt) {
            let steps = &self.steps[claim.steps.clone()];
            let item = Item::new(&claim, &claim.limit, steps, true);
            item.paid([]);
            let ruling = claim.ruling(Some(RuleOutcome::Allowed), 0);
            receipt.free.push((item, ruling));
            self.steps.truncate(claim.steps.start);
            self.outcomes.truncate(claim.steps.start);
        }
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
            MissingKey::Share => return Ok(Some(Key::missing())),
            MissingKey::Skip => return Ok(None),
            MissingKey::Refuse => {}
        }
        let limit = &rule.limit;
        limit.count_refusal(false, &Key::missing(), priority);
        if let Some(Report(rulings)) = &mut self.report {
            rulings.push(Ruling {
                rule: limit.id.clone(),
                key: Key::missing(),
                cost: 0,
                outcome: Some(limit.refusal(false)),
                delay: 0,
            });
        }
        match limit.options.shadow {
            true => Ok(None),
            false => Err(Refusal::bare(&limit.id, Reason::MissingKey, false)),
        }
    }

    /// The claims on quotas that are enforced.
    #[inline]
    pub(super) fn enforced(&self) -> impl Iterator<Item = &Claim<'a>> {
        self.list.iter().filter(|claim| claim.is_enforced())
    }

    /// The index of each step that is enforced, with its claim.
    pub(super) fn enforced_steps(&self) -> impl Iterator<Item = (usize, &Claim<'a>)> {
        (self.enforced()).flat_map(|claim| claim.steps.clone().map(move |index| (index, claim)))
    }

    /// A charge for each outcome.
    pub(super) fn charges(&self) -> Vec<Charge> {
        let mut charges = Vec::with_capacity(self.outcomes.len());
        charges.extend((self.enforced_steps()).map(|(index, claim)| self.charge(index, claim)));
        charges
    }

    /// For the step at `index`, which is one of `claim`'s.
    pub(super) fn charge(&self, index: usize, claim: &Claim<'_>) -> Charge {
        Charge {
            rule: claim.limit.id.clone(),
            key: claim.key.clone(),
            step: self.steps[index],
            quotas: claim.steps.len() as u8,
        }
    }

    /// The headers tell of more requests like this one, and not of what it last asked of the store.
    pub(super) fn set_takes_for_headers(&mut self) {
        self.set_takes(|claim, _, take| {
            // The store does not know of the others who wait for a turn.
            if claim.tenant.is_some() && claim.waited > 0 {
                take.forbid_waiting();
            }
        });
    }

    /// Makes the take of each enforced step anew, and lets `change` alter it.
    pub(super) fn set_takes(&mut self, mut change: impl FnMut(&Claim<'_>, &Step, &mut Take)) {
        let has_receipt = self.receipt.is_some();
        for claim in self.list.iter().filter(|claim| claim.is_enforced()) {
            for step in &mut self.steps[claim.steps.clone()] {
                let mut take =
                    (claim.limit).take(&step.quota, claim.cost, claim.priority, has_receipt);
                change(claim, step, &mut take);
                step.action = Action::Take(take);
            }
        }
    }
}
