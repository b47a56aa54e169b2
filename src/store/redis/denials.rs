//! A cache of recent refusals, so that a client that keeps retrying costs Redis almost nothing.

use std::{
    collections::HashMap,
    sync::{
        Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::Duration,
};

use smallvec::SmallVec;
use tokio::time::Instant;

use crate::{
    Quota,
    algorithm::Take,
    store::{Action, Charge, Outcome, Verdict},
    sync::lock,
    time,
};

/// Another server may refund or reset the key, so Redis is asked again this often.
const MAX_AGE: Duration = Duration::from_secs(1);
const MAX_KEYS: usize = 16_384;

/// The most refusals that are remembered for one key. They differ in cost, priority or tier.
const MAX_PER_KEY: usize = 8;

#[derive(Default)]
pub(super) struct Denials {
    table: Mutex<Table>,
    /// Whether the table has any entry, to avoid the lock while no one is refused. Relaxed: a stale
    /// read costs one call to Redis.
    any: AtomicBool,
    /// Counts the calls that may have lifted a refusal. Relaxed: it is compared under the lock that
    /// `forget` takes after incrementing it.
    generation: AtomicU64,
}

#[derive(Default)]
struct Table {
    by_key: HashMap<u64, SmallVec<[Denial; 1]>>,
    swept: Option<Instant>,
}

/// One quota's outcome for a request that was refused, whether by this quota or by another.
///
/// It is reused only for an identical quota and take. So a request with a lower cost or a higher
/// priority still reaches Redis, and one with a higher cost gets its own `Retry-After`.
struct Denial {
    question: (Quota, Take),
    outcome: Outcome,
    sent: Instant,
    received: Instant,
}

impl Denial {
    fn is_fresh(&self, now: Instant) -> bool {
        now < self.sent + MAX_AGE
    }

    fn outcome(&self, now: Instant) -> Outcome {
        let outcome = self.outcome.later(time::span(now - self.received));
        // Time the refusal from when the request was sent, so that it never lasts longer here than
        // in Redis.
        if self.outcome.later(time::span(now - self.sent)).is_allowed() {
            return Outcome {
                retry_at: outcome.now,
                ..outcome
            };
        }
        outcome
    }
}

/// The time and the generation at which a request was sent.
#[derive(Clone, Copy)]
pub(super) struct SentAt(Instant, u64);

impl Denials {
    /// A cached refusal for `charges`, if there is one. Any step other than a take may lift a
    /// refusal, so a call with such a step clears the entries for its counters.
    pub(super) fn consult(&self, charges: &[Charge]) -> Option<Verdict> {
        if charges.iter().any(|charge| question(charge).is_none()) {
            self.forget(charges);
            return None;
        }
        self.any
            .load(Ordering::Relaxed)
            .then(|| self.recall(charges, Instant::now()))?
    }

    pub(super) fn sending(&self) -> SentAt {
        SentAt(Instant::now(), self.generation.load(Ordering::Relaxed))
    }

    fn recall(&self, charges: &[Charge], now: Instant) -> Option<Verdict> {
        let mut table = lock(&self.table);
        if table.swept.is_none_or(|swept| now > swept + MAX_AGE) {
            table
                .by_key
                .retain(|_, denials| denials.iter().any(|denial| denial.is_fresh(now)));
            table.swept = Some(now);
            self.any.store(!table.by_key.is_empty(), Ordering::Relaxed);
        }
        let known = |charge: &Charge| {
            let denials = table.by_key.get(&charge.step.fingerprint)?;
            let denial = denials
                .iter()
                .find(|denial| denial.is_fresh(now) && Some(denial.question) == question(charge))?;
            Some(denial.outcome(now))
        };
        // Every quota must be in the cache, because a missing one might need a longer wait.
        let outcomes: Option<SmallVec<[_; 4]>> = charges.iter().map(known).collect();
        Some(Verdict::new(outcomes?)).filter(|verdict| !verdict.is_allowed())
    }

    pub(super) fn learn(
        &self,
        charges: &[Charge],
        verdict: &Verdict,
        SentAt(sent, generation): SentAt,
    ) {
        // Do not cache a refusal by a cap, because another server can free a place at any moment.
        let is_full = |(charge, outcome): (&Charge, &Outcome)| {
            charge.step.quota.is_cap() && !outcome.is_allowed()
        };
        if verdict.is_allowed()
            || verdict.is_misplaced
            || charges.iter().zip(&verdict.outcomes).any(is_full)
        {
            return;
        }
        let received = Instant::now();
        let mut table = lock(&self.table);
        if generation != self.generation.load(Ordering::Relaxed) {
            return;
        }
        for (charge, &outcome) in charges.iter().zip(&verdict.outcomes) {
            let id = charge.step.fingerprint;
            let has_room = table.by_key.len() < MAX_KEYS || table.by_key.contains_key(&id);
            let Some(question) = question(charge).filter(|_| has_room) else {
                continue;
            };
            let denials = table.by_key.entry(id).or_default();
            denials.retain(|denial| denial.is_fresh(received) && denial.question != question);
            if denials.len() < MAX_PER_KEY {
                denials.push(Denial {
                    question,
                    outcome,
                    sent,
                    received,
                });
            }
            self.any.store(true, Ordering::Relaxed);
        }
    }

    fn forget(&self, charges: &[Charge]) {
        self.generation.fetch_add(1, Ordering::Relaxed);
        let mut table = lock(&self.table);
        for charge in charges {
            table.by_key.remove(&charge.step.fingerprint);
        }
    }
}

fn question(charge: &Charge) -> Option<(Quota, Take)> {
    match charge.step.action {
        Action::Take(take) => Some((charge.step.quota, take)),
        _ => None,
    }
}
