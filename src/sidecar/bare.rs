//! Counters that live outside any store, for dry runs of quotas.

use std::iter::zip;

use crate::{
    Quota,
    algorithm::{AnyMeter, Meter, Slot, Take},
    rule_outcome::Trial,
    store::{
        Outcome, Step,
        take::{self, Counter},
    },
    time::Micros,
};

/// One key's spending under a quota that never changes, on a clock that never steps back.
#[derive(Debug)]
pub(super) struct Bare {
    meter: AnyMeter,
    blocked_until: Micros,
    /// Whether the charge that is being tried would be refunded at once, and so is not made.
    is_free: bool,
}

impl Bare {
    pub(super) fn new(quota: &Quota) -> Self {
        Self {
            meter: AnyMeter::new(quota),
            blocked_until: 0,
            is_free: false,
        }
    }

    /// When nothing counts any more and any block has ended.
    pub(super) fn whole_at(&self, quota: &Quota) -> Micros {
        self.meter.whole_at(quota).max(self.blocked_until)
    }

    /// Applies the takes in `steps` to `counters`. The slices correspond by index, and `slots` and
    /// `outcomes` are scratch space.
    #[inline(always)]
    pub(super) fn decide(
        counters: &mut [Self],
        steps: &[Step],
        (now, is_free): (Micros, bool),
        slots: &mut [Slot],
        outcomes: &mut [Outcome],
    ) -> Trial {
        for ((counter, step), slot) in zip(zip(&mut *counters, steps), &mut *slots) {
            counter.is_free = is_free;
            counter.meter.advance(&step.quota, now);
            if let AnyMeter::CalendarWindow(window) = &mut counter.meter {
                window.follow(&step.quota);
            }
            *slot = Slot::find(
                &counter.meter,
                &step.quota,
                step.take()?,
                now,
                counter.blocked_until,
            );
        }
        take::all_or_none(steps, slots, counters, now, outcomes);
        Outcome::trial(outcomes)
    }
}

impl Counter for Bare {
    #[inline]
    fn slot(&self, quota: &Quota, take: &Take, now: Micros) -> Slot {
        Slot::find(&self.meter, quota, take, now, 0)
    }

    #[inline]
    fn charge(&mut self, quota: &Quota, at: Micros, cost: u64, _: bool) {
        if !self.is_free {
            self.meter.charge(quota, at, cost);
        }
    }

    #[inline]
    fn dropped_by(&self, quota: &Quota, at: Micros, now: Micros) -> Option<u64> {
        self.meter.dropped_by(quota, at, now)
    }

    #[inline]
    fn blocked_until(&mut self) -> &mut Micros {
        &mut self.blocked_until
    }

    /// A placeholder, since a dry run never reads an outcome's counts.
    #[inline]
    fn outcome(&self, quota: &Quota, now: Micros) -> Outcome {
        Outcome::whole(quota, now)
    }
}
