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
    /// It is made when it first has something to hold.
    counters: OnceLock<MemoryStore>,
    /// When the last ban that it has heard of ends. Relaxed: it only saves work.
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

    /// Does what the store has done with `charge`.
    pub(crate) fn repeat(&self, charge: &Charge) {
        match charge.step.action {
            _ if self.counters.get().is_none() => {}
            Action::Take(_) => {
                drop(self.decide(&[charge.with(Action::WriteBack(charge.step.cost()))]))
            }
            _ => drop(self.decide(std::slice::from_ref(charge))),
        }
    }

    /// Takes note of where the store says that a counter stands, to start from there in an outage.
    pub(crate) fn learn(&self, step: &Step, outcome: &Outcome) {
        // A correction is answered under whichever quota the key was last counted.
        if outcome.limit != step.quota.capacity() {
            return;
        }
        let (quota, spent) = self.policy.share_of_count(&step.quota, outcome.spent);
        // If this clock is ahead of the store's, the count may be of a window that has ended here.
        let now = self.clock.micros();
        let at = now.min(outcome.now);
        let mut state = State::new(&quota);
        state.advance(at);
        let ends_soon =
            !outcome.blocked && (at + 1..=at + 2 * quota.period).contains(&outcome.whole_at);
        match &mut state.meter {
            // The store has given the window's end, which is slow to work out again.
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

    /// Takes note of a ban, or that one has been lifted, from the store's answer to a take or a ban.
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
