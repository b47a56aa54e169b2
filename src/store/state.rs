//! What a store keeps for one key.

use std::{mem, time::Duration};

use super::{Mark, Outcome, Refund, take::Counter};
use crate::{
    Quota,
    algorithm::{AnyMeter, Charged, Meter, Slot, Take},
    quota::Algorithm,
    time::{Micros, SECOND},
};

/// What a store keeps for one counter and key. The default is a key that has spent nothing.
///
/// It records the quota it was counted under, which is what lets the quota change.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct State {
    /// The quota that the state was counted under, without its calendar schedule.
    pub(crate) quota: Quota,
    pub(crate) meter: AnyMeter,
    /// The latest clock reading.
    pub(crate) seen: Micros,
    pub(crate) blocked_until: Micros,
    /// Whether the block is a ban: one that an operator made, and that no rule shortens.
    pub(crate) is_banned: bool,
    pub(crate) mark: Mark,
    /// The state of a longer period that no longer applies to the key, kept for as long as its spending
    /// would count. Without it, a moment under a per-second quota would refill a per-day quota.
    pub(crate) shelved: Option<Box<Self>>,
    pub(super) kept_until: KeptUntil,
}

/// The time until which a state is [kept for its siblings](super::siblings::keep_together). This is
/// not part of the state's value or its bytes, so any two compare as equal.
#[derive(Clone, Copy, Debug, Default, Eq)]
pub(super) struct KeptUntil(pub(super) Micros);

impl PartialEq for KeptUntil {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Default for State {
    fn default() -> Self {
        Self::new(&Quota::per_second(1))
    }
}

impl State {
    pub(crate) fn new(quota: &Quota) -> Self {
        Self {
            quota: quota.unscheduled(),
            meter: AnyMeter::new(quota),
            seen: 0,
            blocked_until: 0,
            is_banned: false,
            mark: Mark::NONE,
            shelved: None,
            kept_until: KeptUntil(0),
        }
    }

    /// The time since the Unix epoch from which this state can be deleted.
    ///
    /// Read this after [`settle`](super::settle), and store it beside the bytes. A key's states
    /// under one rule expire together, but that shared time is not in the bytes: a state that is
    /// read back knows only its own expiry.
    pub fn expires_at(&self) -> Duration {
        Duration::from_micros(self.expiry())
    }

    pub(super) fn expiry(&self) -> Micros {
        self.needed_until().max(self.kept_until.0)
    }

    /// Whether this is the default state, which represents a counter that is not stored.
    pub(super) fn is_vacant(&self) -> bool {
        self.seen == 0 && *self == Self::default()
    }

    pub(super) fn can_shelve(&self, other: &Self) -> bool {
        self.shelved.is_none() && self.quota.period < other.quota.period
    }

    pub(crate) fn needed_until(&self) -> Micros {
        let shelved = self.shelved.as_ref().map_or(0, |state| state.whole_at());
        self.whole_at().max(shelved)
    }

    /// Whether the state, once advanced, has no spending, block or shelved count left. A ban is
    /// ignored, because it does not belong to the quota.
    pub(super) fn counts_nothing(&self) -> bool {
        let blocked_until = if self.is_banned {
            0
        } else {
            self.blocked_until
        };
        self.shelved.is_none() && self.meter.whole_at(&self.quota).max(blocked_until) <= self.seen
    }

    pub(super) fn whole_at(&self) -> Micros {
        self.meter.whole_at(&self.quota).max(self.blocked_until)
    }

    /// The time to use when the clock shows `now`.
    ///
    /// A small step back is jitter, so time stands still until the clock catches up, and no token
    /// is refilled twice. Waiting out a larger step would lock the key out, so
    /// [`advance`](Self::advance) follows the clock back.
    pub(crate) fn steady(&self, now: Micros) -> Micros {
        if self.seen.saturating_sub(now) <= self.quota.period.min(SECOND) {
            now.max(self.seen)
        } else {
            now
        }
    }

    /// Brings the state to `now`.
    pub(crate) fn advance(&mut self, now: Micros) {
        if now < self.seen {
            self.meter.rewind(&self.quota, self.seen, now);
            self.blocked_until = self.blocked_until.saturating_sub(self.seen - now);
        }
        self.seen = now;
        self.is_banned &= self.blocked_until > now;
        self.meter.advance(&self.quota, now);
        self.drop_idle_mark();
        self.shelved.take_if(|shelved| {
            shelved.advance(now);
            shelved.whole_at() <= now
        });
    }

    /// Clears the mark if it cannot be stored: a full bucket is not stored at all, and a block uses
    /// the mark's field.
    pub(super) fn drop_idle_mark(&mut self) {
        if self.mark != Mark::NONE
            && (self.blocked_until > self.seen || self.meter.spent(&self.quota) == 0)
        {
            self.mark = Mark::NONE;
        }
    }

    /// Converts an advanced state to `quota`. Nothing has been spent since `last_spent`.
    pub(crate) fn adopt(&mut self, quota: &Quota, last_spent: Micros) {
        if !self.quota.counts_as(quota) {
            self.convert(quota, last_spent);
        }
        if let AnyMeter::CalendarWindow(window) = &mut self.meter {
            window.follow(quota);
        }
    }

    fn convert(&mut self, quota: &Quota, last_spent: Micros) {
        self.mark = Mark::NONE;
        let shortens = quota.period < self.quota.period;
        if shortens && self.shelved.is_none() && self.meter.whole_at(&self.quota) > self.seen {
            self.shelved = Some(Box::new(Self {
                blocked_until: 0,
                is_banned: false,
                ..self.clone()
            }));
        }
        (self.meter).convert(&self.quota, quota, last_spent, self.seen);
        self.quota = quota.unscheduled();
        if let Some(mut shelved) = (self.shelved).take_if(|it| it.quota.period <= quota.period) {
            // The current count began as a part of the shelved one, so take the larger of the two
            // instead of their sum.
            shelved.adopt(quota, self.seen);
            if shelved.meter.spent(quota) > self.meter.spent(quota) {
                self.meter = shelved.meter;
            }
        }
    }

    /// The state's own quota, with the schedule of `asked` if the two have the same period and algorithm.
    pub(super) fn scheduled_like(&self, asked: &Quota) -> Quota {
        let mut quota = self.quota;
        if (quota.period, quota.algorithm) == (asked.period, asked.algorithm) {
            quota.schedule = asked.schedule;
        }
        quota
    }

    /// Reduces the current count by up to `cost`, whichever charges it came from.
    pub(super) fn credit(&mut self, cost: u64) {
        let before = self.meter.whole_at(&self.quota);
        self.meter.credit(&self.quota, cost.min(self.quota.most()));
        self.mark = (self.mark).moved(before.saturating_sub(self.meter.whole_at(&self.quota)));
    }

    /// Refunds as much of a charge as still counts. The charge was made under the quota `asked`.
    pub(super) fn refund(&mut self, asked: &Quota, refund: &Refund) {
        let (quota, now) = (&self.scheduled_like(asked), self.seen);
        // Only a sliding log can tell whether its count includes a charge that was made under
        // another period. Even a log cannot if the charge's own counter may have expired, because
        // this log may then be a sibling's.
        let can_tell = quota.algorithm == Algorithm::SlidingLog && refund.charged.whole_at > now;
        if quota.period != asked.period && !can_tell {
            return;
        }
        let before = self.meter.whole_at(quota);
        // The charge's position in the bucket is lost in two cases. With no mark, nothing records
        // how far other refunds have moved a charge that is draining. And a bucket that now drains
        // faster would mistake any charge for its last one.
        let is_lost = quota.algorithm.is_bucket()
            && ((refund.mark == Mark::NONE
                && refund.charged.at <= now
                && before != refund.charged.whole_at)
                || (refund.others_may_wait && quota.count > asked.count));
        let moved = if is_lost {
            Micros::MAX
        } else if self.mark == Mark::NONE && before == refund.charged.whole_at {
            // A block has replaced the mark, but the bucket has not changed since this charge, so
            // the charge has not moved.
            0
        } else {
            self.mark.since(refund.mark)
        };
        let charged = Charged {
            whole_at: refund.charged.whole_at.saturating_sub(moved),
            dropped: (refund.charged.dropped).filter(|_| quota.algorithm == asked.algorithm),
            ..refund.charged
        };
        let cost = refund.cost.min(quota.most());
        if refund.others_may_wait {
            self.meter.cancel(quota, charged, cost, now);
        } else {
            self.meter.refund(quota, charged, cost);
        }
        // Refunding the last charge moves no other charge forward, so it leaves the mark as it is.
        if before > charged.whole_at {
            let after = self.meter.whole_at(quota);
            self.mark = self.mark.moved(before.saturating_sub(after));
        }

        // Nothing is admitted during a block, so this charge came before the block. If the charge
        // still counted when the block began, then it caused the refusal that started the block.
        let caused_block = refund.block > 0
            && refund.charged.whole_at.saturating_add(refund.block) > self.blocked_until;
        if caused_block
            && !self.is_banned
            && self.blocked_until > now
            && Outcome::of(&self.meter, quota, now).remaining > 0
        {
            self.blocked_until = 0;
        }
    }

    /// Replaces any block with a ban that ends at `until`. If `until` has passed, this only lifts
    /// an earlier ban.
    pub(crate) fn ban(&mut self, until: Micros, now: Micros) {
        self.take_ban();
        if until > now {
            (self.blocked_until, self.is_banned, self.mark) = (until, true, Mark::NONE);
        }
    }

    /// Lifts any ban, and returns when it would have ended.
    pub(crate) fn take_ban(&mut self) -> Option<Micros> {
        mem::take(&mut self.is_banned).then(|| mem::take(&mut self.blocked_until))
    }

    /// Where an advanced state stands under its own quota.
    pub(crate) fn outcome(&self) -> Outcome {
        let outcome = Outcome {
            mark: self.mark,
            ..Outcome::of(&self.meter, &self.quota, self.seen)
        };
        if self.blocked_until <= self.seen {
            return outcome;
        }
        Outcome {
            blocked: true,
            banned_seconds: match self.is_banned {
                true => (self.blocked_until - self.seen).div_ceil(SECOND) as u32,
                false => 0,
            },
            remaining: 0,
            whole_at: self.whole_at(),
            ..outcome
        }
    }
}

impl Counter for State {
    fn slot(&self, quota: &Quota, take: &Take, now: Micros) -> Slot {
        Slot::find(&self.meter, quota, take, now, 0)
    }

    fn charge(&mut self, quota: &Quota, at: Micros, cost: u64, refundable: bool) {
        // A soft limit charges at the present time, even if later slots were booked before the
        // limit became soft. So move such a charge up to the meter's front.
        (self.meter).charge(quota, at.max(self.meter.front()), cost.min(quota.most()));
        let needs_mark = refundable && quota.algorithm.is_bucket() && self.mark == Mark::NONE;
        if needs_mark && self.blocked_until <= self.seen {
            (self.mark, self.blocked_until) = (Mark::starting(self.seen), 0);
        }
    }

    #[inline]
    fn dropped_by(&self, quota: &Quota, at: Micros, now: Micros) -> Option<u64> {
        self.meter.dropped_by(quota, at, now)
    }

    fn blocked_until(&mut self) -> &mut Micros {
        &mut self.blocked_until
    }

    fn outcome(&self, _: &Quota, _: Micros) -> Outcome {
        self.outcome()
    }
}
