//! What a request asks of all its rules, and how a verdict reads for each.

use std::{ops::Range, sync::Arc};

use smallvec::SmallVec;

use crate::{
    Decision, Priority, Reason, Refusal,
    in_flight::Occupancy,
    refusal::{Standing, Standings},
    rule::{Demand, Limit, Terms, Tier},
    store::{Action, Charge, Outcome, Source, Verdict},
    telemetry::{self, Tally},
    time::Micros,
};

#[derive(Default)]
pub(super) struct Plan {
    pub(super) lines: SmallVec<[Line; 1]>,
    /// The charges of the rules that are enforced, which the store decides together.
    pub(super) charges: Vec<Charge>,
}

/// One rule's part in a plan.
pub(super) struct Line {
    pub(super) terms: Arc<Terms>,
    pub(super) priority: Priority,
    pub(super) cost: u64,
    pub(super) claim: Claim,
}

pub(super) enum Claim {
    /// A range of the plan's charges.
    Quotas(Range<usize>),
    Shadow(Vec<Charge>),
    /// With the key's fingerprint.
    InFlight(Arc<Occupancy>, u64),
}

impl Plan {
    pub(super) fn add(&mut self, terms: &Arc<Terms>, demand: &Demand<'_>, tier: Option<&Tier>) {
        let claim = match &terms.limit {
            _ if tier.is_some_and(|tier| tier.quotas.is_empty()) => return,
            Limit::InFlight(occupancy) => {
                Claim::InFlight(occupancy.clone(), demand.key.fingerprint(0))
            }
            Limit::Quotas(own) => {
                let tier = tier.unwrap_or(own);
                let charges = terms.charges(tier, demand.key, |quota| {
                    Action::Take(terms.take(demand, quota))
                });
                if terms.options.shadow {
                    Claim::Shadow(charges.collect())
                } else {
                    let start = self.charges.len();
                    // Exact, because a waiting request keeps this.
                    self.charges.reserve_exact(tier.quotas.len());
                    self.charges.extend(charges);
                    Claim::Quotas(start..self.charges.len())
                }
            }
        };
        self.lines.push(Line {
            terms: terms.clone(),
            priority: demand.priority,
            cost: demand.cost,
            claim,
        });
    }

    /// The enforced quota rules, each with its range of the charges and of a verdict's outcomes.
    pub(super) fn enforced(&self) -> impl Iterator<Item = (&Line, Range<usize>)> {
        self.lines.iter().filter_map(|line| match &line.claim {
            Claim::Quotas(range) => Some((line, range.clone())),
            _ => None,
        })
    }

    /// Where the request stands with each quota, with each decision passed through `read`.
    pub(super) fn standings(
        &self,
        verdict: &Verdict,
        read: impl Fn(Decision) -> Decision,
    ) -> Standings {
        let each = self.enforced().filter(|_| verdict.source != Source::Open);
        each.flat_map(|(_, range)| range.clone().map(move |index| (index, range.len() > 1)))
            .map(|(index, one_of_several)| {
                let (charge, outcome) = (&self.charges[index], &verdict.outcomes[index]);
                let (decision, whole_at) = (read(outcome.decision()), outcome.whole_at);
                Standing {
                    rule: charge.rule.clone(),
                    quota: Some(charge.quota),
                    one_of_several,
                    decision,
                    whole_at,
                }
            })
            .collect()
    }

    /// Counts and explains a refusal. `read` must leave at least one decision refused.
    pub(super) fn refuse(&self, verdict: &Verdict, read: impl Fn(Decision) -> Decision) -> Refusal {
        let standings = self.standings(verdict, read);
        let mut worst: Option<(usize, Reason)> = None;
        for (line, range) in self.enforced() {
            let tightness = |&index: &usize| standings[index].decision.tightness();
            let refused = range.filter(|&index| !standings[index].decision.is_allowed());
            let Some(index) = refused.max_by_key(tightness) else {
                continue;
            };
            let reason = line.refuse(standings[index].decision.retry_after().is_some());
            if worst.is_none_or(|(worst, _)| tightness(&index) > tightness(&worst)) {
                worst = Some((index, reason));
            }
        }
        let (worst, reason) = worst.unwrap_or((0, Reason::OverLimit));
        Refusal::new(reason, standings, worst)
    }

    /// Counts and explains a store that failed closed.
    pub(super) fn unavailable(&self) -> Refusal {
        self.enforced()
            .for_each(|(line, _)| line.terms.count(Tally::Unavailable, line.priority));
        Refusal::bare(&self.charges[0].rule, Reason::StoreUnavailable, true)
    }
}

impl Line {
    /// Counts a refusal by this rule, and says how it reads.
    pub(super) fn refuse(&self, can_retry: bool) -> Reason {
        self.terms.refuse(can_retry, self.priority)
    }

    /// Counts an admission with these outcomes.
    pub(super) fn admit(&self, outcomes: &[Outcome]) {
        let delay: Micros = outcomes
            .iter()
            .map(|outcome| outcome.decision().delay)
            .max()
            .unwrap_or(0);
        self.terms.count(
            if delay > 0 {
                Tally::Delayed
            } else {
                Tally::Allowed
            },
            self.priority,
        );
        if delay > 0 && !self.terms.options.shadow {
            telemetry::waited(&self.terms.id.name, std::time::Duration::from_micros(delay));
        }
    }

    /// The steps that bring admitted `charges` to a true cost of `actual`.
    pub(super) fn corrections(
        &self,
        charges: &[Charge],
        outcomes: &[Outcome],
        actual: u64,
    ) -> impl Iterator<Item = Charge> {
        let difference = u32::try_from(actual.abs_diff(self.cost)).unwrap_or(u32::MAX);
        charges
            .iter()
            .zip(outcomes)
            .filter(move |_| difference > 0)
            .map(move |(charge, outcome)| {
                charge.with(if actual > self.cost {
                    Action::Spend(difference)
                } else if self.terms.overload.max_wait > 0 {
                    // Others may have booked the slots behind, which must not be handed out twice.
                    Action::Cancel(difference, outcome.receipt())
                } else {
                    Action::Refund(difference, outcome.receipt())
                })
            })
    }
}
