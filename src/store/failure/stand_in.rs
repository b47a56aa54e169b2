//! The limiter in memory that decides while a store fails.

use std::sync::{
    OnceLock,
    atomic::{AtomicU64, Ordering},
};

use super::OnFailure;
use crate::{
    Clock, MemoryStore, Quota,
    algorithm::{AnyMeter, Meter},
    store::{Action, Charge, Outcome, Source, State, Step, Verdict},
    time::{HOUR, NEVER, SECOND},
};

/// Whether a quota is so long that starting it afresh in an outage would give away too much.
#[inline]
pub(crate) fn outlasts_outages(quota: &Quota) -> bool {
    quota.period >= HOUR
}

pub(crate) struct StandIn {
    policy: OnFailure,
    clock: Clock,
    /// Created when there is first something to store.
    counters: OnceLock<MemoryStore>,
    /// When the last known ban ends. Relaxed: it is only used to skip work.
    bans_end: AtomicU64,
}

impl StandIn {
    pub(crate) fn new(policy: OnFailure, clock: Clock) -> Self {
        Self {
            policy,
            clock,
            counters: OnceLock::new(),
            bans_end: AtomicU64::new(0),
        }
    }

    pub(crate) fn decide(&self, charges: &[Charge]) -> Verdict {
        let share = |charge: &Charge| self.policy.share_of(&charge.step);
        let shares: Vec<Step> = charges.iter().map(share).collect();
        let mut verdict = Verdict {
            source: Source::Local,
            ..Verdict::blank(shares.len())
        };
        self.counters().decide(&shares, &mut verdict.outcomes);
        verdict
    }

    pub(crate) fn lacks_room(&self, charge: &Charge) -> bool {
        let cost = self.policy.share_of(&charge.step).cost();
        let look = charge.with(Action::Inspect);
        !charge.step.is_soft() && cost > self.decide(&[look]).outcomes[0].remaining
    }

    /// Repeats here a `charge` that the store has applied.
    pub(crate) fn repeat(&self, charge: &Charge) {
        match charge.step.action {
            _ if self.counters.get().is_none() => {}
            Action::Take(_) => {
                drop(self.decide(&[charge.with(Action::WriteBack(charge.step.cost()))]))
            }
            _ => drop(self.decide(std::slice::from_ref(charge))),
        }
    }

    /// Copies the store's count for a counter, so that an outage starts from that count.
    pub(crate) fn learn(&self, step: &Step, outcome: &Outcome) {
        // The store answers a correction under the quota that the key was last counted under, which
        // may not be the step's.
        if outcome.limit != step.quota.capacity() {
            return;
        }
        let (quota, spent) = self.policy.share_of_count(&step.quota, outcome.spent);
        // Use the earlier clock. If this one is ahead of the store's, the count may belong to a
        // window that has already ended here.
        let now = self.clock.micros();
        let at = now.min(outcome.now);
        let mut state = State::new(&quota);
        state.advance(at);
        let ends_soon =
            !outcome.blocked && (at + 1..=at + 2 * quota.period).contains(&outcome.whole_at);
        match &mut state.meter {
            // Reuse the window's end from the store's answer, because it is slow to work out again.
            AnyMeter::CalendarWindow(window) if ends_soon && spent > 0 => {
                (window.used, window.ends) = (spent, outcome.whole_at);
            }
            meter => meter.charge(&quota, at, spent),
        }
        if outcome.blocked && !outcome.is_banned() && outcome.retry_at != NEVER {
            state.blocked_until = now + outcome.retry_at.saturating_sub(outcome.now);
        }
        self.counters().put(step, state, now);
    }

    /// Copies a ban, or the lifting of one, from the store's answer to a take or a ban.
    pub(crate) fn learn_ban(&self, charge: &Charge, outcome: &Outcome) {
        let knows = matches!(charge.step.action, Action::Take(_) | Action::Ban(_));
        let ends = self.bans_end.load(Ordering::Relaxed);
        if !knows || charge.step.index > 0 || !(outcome.is_banned() || ends > outcome.now) {
            return;
        }
        let left = u64::from(outcome.banned_seconds) * SECOND;
        self.bans_end
            .fetch_max(outcome.now + left, Ordering::Relaxed);
        self.decide(&[charge.with(Action::Ban(left))]);
    }

    fn counters(&self) -> &MemoryStore {
        (self.counters).get_or_init(|| MemoryStore::for_copies(self.clock.clone()))
    }
}
