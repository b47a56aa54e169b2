//! Tries each rule by itself with its quotas scaled to several sizes, on counters that the caller keeps.
//!
//! Shadow rules would give the same answers, but each would read the request again and cause its own
//! cache miss. Here a client's counters for all sizes are adjacent in memory.

use std::{
    iter::{self, zip},
    time::Duration,
};

use http::{request::Parts, response};

use super::bare::Bare;
use crate::{
    Error, Key, Quota, Rule, RuleOutcome,
    admission::{
        ON_STACK,
        claims::{Claim, Claims},
    },
    algorithm::Slot,
    http::routes::Matches,
    rule::{Policy, Tier},
    store::{Action, Outcome, Step},
    time,
};

/// Finds what requests ask of a set of rules, without deciding them.
pub struct DryRun {
    policy: Policy<Parts>,
}

/// What a request asks of one rule.
pub struct DryClaim<'a> {
    claim: &'a Claim<'a>,
    steps: &'a [Step],
    cost: u64,
}

/// The quotas of a rule at each of its sizes.
#[derive(Debug)]
pub struct Sizes(Vec<Tier>);

/// One client's counters under one rule, at each of its sizes.
#[derive(Debug, Default)]
pub struct SizedCounters {
    counters: Box<[Bare]>,
    /// The client's tier, if the rule's table lists one. A tier is not scaled, so it is the
    /// same at every size.
    listed: Option<Box<Tier>>,
}

impl DryRun {
    /// # Errors
    ///
    /// As for [`from_rules`](crate::RateLimitLayer::from_rules).
    pub fn new(rules: impl IntoIterator<Item = Rule>) -> Result<Self, Error> {
        Ok(Self {
            policy: Policy::new(rules, None)?,
        })
    }

    /// Calls `each` for every rule that applies to `request` and has a key for it.
    pub fn read(
        &self,
        request: &Parts,
        response: &response::Parts,
        mut each: impl FnMut(&DryClaim<'_>),
    ) {
        let mut claims = Claims::<ON_STACK>::new();
        for rule in self.policy.matching(Some(request), &mut Matches::new()) {
            drop(claims.read(iter::once(rule), request, Some(request)));
        }
        for claim in &claims.list {
            each(&DryClaim {
                claim,
                steps: &claims.steps[claim.steps.clone()],
                cost: claim.limit.actual_cost(Some(response), claim.cost),
            });
        }
    }
}

impl DryClaim<'_> {
    /// The rule's name.
    pub fn rule(&self) -> &str {
        &self.claim.limit.options.name
    }

    /// The client's key.
    pub fn key(&self) -> &Key {
        &self.claim.key
    }

    /// A hash that identifies the key within this process. A client cannot craft two keys with the same hash.
    pub fn fingerprint(&self) -> u64 {
        self.claim.key.fingerprint()
    }

    /// The cost, once the response is known.
    pub fn cost(&self) -> u64 {
        self.cost
    }
}

impl Sizes {
    /// Each of `rules` is the same rule, with other counts.
    pub fn new<'a>(rules: impl Iterator<Item = &'a Rule>) -> Self {
        Self(
            rules
                .map(|rule| Tier::sorted(rule.quotas().iter().copied()))
                .collect(),
        )
    }

    fn each<'a>(&'a self, listed: Option<&'a Tier>) -> impl Iterator<Item = &'a [Quota]> {
        self.0
            .iter()
            .map(move |own| &listed.unwrap_or(own).quotas[..])
    }
}

impl SizedCounters {
    /// Fresh counters for the client that made the claim `asked`.
    pub fn new(sizes: &Sizes, asked: &DryClaim<'_>) -> Self {
        let listed = asked.claim.limit.listed_tier(asked.key()).map(Box::new);
        let mut counters = Vec::with_capacity(sizes.0.len() * asked.steps.len());
        counters.extend(sizes.each(listed.as_deref()).flatten().map(Bare::new));
        Self {
            counters: counters.into(),
            listed,
        }
    }

    /// Calls `each` with the rule's outcome at each size. A request whose response reduces its cost to
    /// 0 is not charged, and any other is charged its original cost. `now` must never decrease.
    pub fn decide(
        &mut self,
        sizes: &Sizes,
        asked: &DryClaim<'_>,
        now: Duration,
        mut each: impl FnMut(usize, RuleOutcome),
    ) {
        // With the number of quotas known at compile time, the loops over them are unrolled.
        macro_rules! by_count {
            ($($count:literal)+) => {
                match asked.steps.len() {
                    $($count => self.decide_exactly::<$count>(sizes, asked, now, &mut each),)+
                    _ => {}
                }
            };
        }
        const _: () = assert!(Tier::MAX_QUOTAS == 8);
        by_count!(1 2 3 4 5 6 7 8);
    }

    fn decide_exactly<const N: usize>(
        &mut self,
        sizes: &Sizes,
        asked: &DryClaim<'_>,
        now: Duration,
        each: &mut impl FnMut(usize, RuleOutcome),
    ) {
        let (
            Claim {
                limit,
                cost,
                priority,
                ..
            },
            now,
        ) = (asked.claim, time::instant(now));
        let limit = limit.rehearsal.as_ref().unwrap_or(limit);
        let counters = self.counters.as_chunks_mut::<N>().0;
        for (size, (quotas, counters)) in
            zip(sizes.each(self.listed.as_deref()), counters).enumerate()
        {
            let steps: [Step; N] = std::array::from_fn(|index| Step {
                quota: quotas[index],
                action: Action::Take(limit.take(&quotas[index], *cost, *priority, false)),
                // A dry run never comes back for a quota that was deferred. So each quota gets its own
                // group, and all are charged at once.
                group: index as u64,
                ..asked.steps[index]
            });
            let (mut slots, mut outcomes) = ([Slot::at(now); N], [Outcome::default(); N]);
            let trial = Bare::decide(
                counters,
                &steps,
                (now, asked.cost == 0),
                &mut slots,
                &mut outcomes,
            );
            each(size, RuleOutcome::of_trial(trial));
        }
    }

    /// Whether nothing counts in any of the counters at `now`, so that they can be forgotten.
    pub fn are_whole(&self, sizes: &Sizes, now: Duration) -> bool {
        let quotas = sizes.each(self.listed.as_deref()).flatten();
        zip(&self.counters, quotas)
            .all(|(counter, quota)| counter.whole_at(quota) <= time::instant(now))
    }
}
