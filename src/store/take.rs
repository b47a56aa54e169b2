//! Spending from all of a request's counters, or from none.
//!
//! This is generic over how a counter is held, so the memory store runs the same code on its packed
//! counters as [`settle`](super::settle) does on whole states.

use std::iter::zip;

use super::{Action, Outcome, Step};
use crate::{
    Quota,
    algorithm::{Slot, Take},
    time::{Micros, NEVER},
};

/// One key's spending under one quota, brought up to the present.
pub(crate) trait Counter {
    /// Where `take` fits, if the key is not blocked.
    fn slot(&self, quota: &Quota, take: &Take, now: Micros) -> Slot;

    /// See [`Meter::dropped_by`](crate::algorithm::Meter::dropped_by).
    fn dropped_by(&self, quota: &Quota, at: Micros, now: Micros) -> Option<u64>;

    /// Counts `cost` from `at`.
    fn charge(&mut self, quota: &Quota, at: Micros, cost: u64, refundable: bool);

    /// The end of the key's block, which may be in the past.
    fn blocked_until(&mut self) -> &mut Micros;

    /// Where the key stands, with nothing refused or booked.
    fn outcome(&self, quota: &Quota, now: Micros) -> Outcome;
}

/// Charges each step at its own slot if all of them can be accepted, and writes their outcomes. The
/// slices pair up by position.
///
/// A step that [comes after](Step::precedes) one that waits is checked but not charged. Its caller asks
/// again when that wait is over.
#[inline(always)]
pub(crate) fn all_or_none(
    steps: &[Step],
    slots: &[Slot],
    counters: &mut [impl Counter],
    now: Micros,
    outcomes: &mut [Outcome],
) {
    let all_fit_now = slots.iter().all(|slot| slot.at <= now);
    let is_admitted = all_fit_now || slots.iter().all(|slot| slot.opens <= now);
    let is_put_off =
        |index| !all_fit_now && Step::is_put_off(steps, index, |at| slots[at].at > now);

    let each = zip(zip(steps, slots), zip(counters, outcomes));
    for (index, ((step, slot), (counter, outcome))) in each.enumerate() {
        let (mut at, mut retry_at, mut dropped) = (now, now, None);
        if let Action::Take(take) = &step.action {
            if !is_admitted && slot.opens > now {
                retry_at = refuse(counter, &step.quota, take, slot.opens, now);
            } else if is_admitted && take.cost > 0 && !is_put_off(index) {
                at = slot.at;
                if at > now {
                    dropped = counter.dropped_by(&step.quota, at, now);
                }
                counter.charge(&step.quota, at, step.cost(), take.refundable);
            }
        }
        *outcome = Outcome {
            at,
            retry_at,
            dropped,
            ..counter.outcome(&step.quota, now)
        };
    }
}

/// Starts a block if the rule has one, and says when to retry.
#[inline(always)]
fn refuse(
    counter: &mut impl Counter,
    quota: &Quota,
    take: &Take,
    opens: Micros,
    now: Micros,
) -> Micros {
    if take.block == 0 || opens == NEVER || *counter.blocked_until() > now {
        return opens;
    }
    // While not even one token is free, the block goes on. Otherwise each retry would start another.
    let ends = (counter.slot(quota, &take.of_one(), now).at).max(now + take.block);
    *counter.blocked_until() = ends;
    opens.max(ends.saturating_sub(take.max_wait))
}
