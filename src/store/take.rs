//! Spending from all of a request's counters, or from none.
//!
//! This is generic over how a counter is held, so the memory store runs the same code on its packed
//! counters as [`settle`](super::settle) does on whole states.

use super::{Action, Outcome, Step};
use crate::{
    Quota,
    algorithm::{Slot, Take},
    time::{Micros, NEVER},
};

/// One key's spending under one quota, brought up to the present.
pub(super) trait Counter {
    /// Counts `cost` from `at`.
    fn charge(&mut self, quota: &Quota, at: Micros, cost: u32, refundable: bool);

    /// The end of the key's block, which may be in the past.
    fn blocked_until(&mut self) -> &mut Micros;

    /// Where the key stands, with nothing refused or booked.
    fn outcome(&self, quota: &Quota, now: Micros) -> Outcome;
}

/// Charges each step at its slot if all of them can be accepted, and writes their outcomes. The
/// slices pair up by position.
#[inline(always)]
pub(super) fn all_or_none(
    steps: &[Step],
    slots: &[Slot],
    counters: &mut [impl Counter],
    now: Micros,
    outcomes: &mut [Outcome],
) {
    // The quotas of a group are charged for the same instant, the latest that any of them accepts,
    // so all of them hold when requests are released. The others keep their own instants, so one
    // request's wait does not push a shared quota into the future.
    let all_fit_now = slots.iter().all(|slot| slot.at <= now);
    let release = |step: &Step| {
        if all_fit_now {
            return now;
        }
        (steps.iter().zip(slots))
            .filter(|(peer, slot)| slot.opens <= now && peer.group == step.group)
            .fold(now, |at, (_, slot)| at.max(slot.at))
    };
    // A quota that would not wait has no objection to an instant that another one set.
    let admitted =
        all_fit_now || (steps.iter().zip(slots)).all(|(step, slot)| slot.at <= release(step));

    for (((step, slot), counter), outcome) in steps.iter().zip(slots).zip(counters).zip(outcomes) {
        let (mut at, mut retry_at) = (now, now);
        if let Action::Take(take) = &step.action {
            let release = release(step);
            if slot.at > release {
                retry_at = refuse(counter.blocked_until(), take, slot, now);
            } else if admitted && take.cost > 0 {
                at = release;
                counter.charge(&step.quota, at, step.cost(), take.refundable);
            }
        }
        *outcome = Outcome {
            at,
            retry_at,
            ..counter.outcome(&step.quota, now)
        };
    }
}

/// Starts a block if the rule has one, and says when to retry.
#[inline]
fn refuse(blocked_until: &mut Micros, take: &Take, slot: &Slot, now: Micros) -> Micros {
    if take.block == 0 || slot.opens == NEVER || *blocked_until > now {
        return slot.opens;
    }
    // The block lasts until a retry would succeed, or an early retry would start another.
    *blocked_until = slot.at.max(now + take.block);
    slot.opens.max(blocked_until.saturating_sub(take.max_wait))
}
