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
    /// With no schedule.
    pub(crate) quota: Quota,
    pub(crate) meter: AnyMeter,
    /// The latest clock reading.
    pub(crate) seen: Micros,
    pub(crate) blocked_until: Micros,
    /// Whether the block is a ban: one that an operator made, and that no rule shortens.
    pub(crate) is_banned: bool,
    pub(crate) mark: Mark,
    /// What was spent under a longer period that the key is no longer under, for as long as it would
    /// count. Without it, a moment under a quota per second would refill a quota per day.
    pub(crate) shelved: Option<Box<Self>>,
    pub(super) kept_until: KeptUntil,
}

/// How long a state is [kept for its siblings](super::siblings::keep_together). That is no part of its
/// value or its bytes, so all of these are equal.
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
    /// Read it after [`settle`](super::settle), and keep it beside the bytes. A key's states under one
    /// rule expire together, and one that is read back from its bytes knows only its own time.
    pub fn expires_at(&self) -> Duration {
        Duration::from_micros(self.expiry())
    }

    pub(super) fn expiry(&self) -> Micros {
        self.needed_until().max(self.kept_until.0)
    }

    /// Whether it stands for a counter that is not stored.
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

    /// Whether an advanced state holds nothing that belongs to its quota. A ban does not.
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
    /// A small step back is jitter: time stands still until the clock catches up, so no token is
    /// made twice. A larger one would lock the key out, so [`advance`](Self::advance) follows it.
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

    /// A whole bucket is not stored, and a block is stored where the mark would be.
    pub(super) fn drop_idle_mark(&mut self) {
        if self.mark != Mark::NONE
            && (self.blocked_until > self.seen || self.meter.spent(&self.quota) == 0)
        {
            self.mark = Mark::NONE;
        }
    }

    /// Puts an advanced state under `quota`. Nothing has been spent since `last_spent`.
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
            // The present count began as a part of the shelved one, so the two must not be added.
            shelved.adopt(quota, self.seen);
            if shelved.meter.spent(quota) > self.meter.spent(quota) {
                self.meter = shelved.meter;
            }
        }
    }

    /// The state's own quota, with the schedule of `asked` if that is for windows of the same kind.
    pub(super) fn scheduled_like(&self, asked: &Quota) -> Quota {
        let mut quota = self.quota;
        if (quota.period, quota.algorithm) == (asked.period, asked.algorithm) {
            quota.schedule = asked.schedule;
        }
        quota
    }

    /// Takes back up to `cost` of whatever counts.
    pub(super) fn credit(&mut self, cost: u64) {
        let before = self.meter.whole_at(&self.quota);
        self.meter.credit(&self.quota, cost.min(self.quota.most()));
        self.mark = (self.mark).moved(before.saturating_sub(self.meter.whole_at(&self.quota)));
    }

    /// Takes back as much of a charge under `asked` as still counts.
    pub(super) fn refund(&mut self, asked: &Quota, refund: &Refund) {
        let (quota, now) = (&self.scheduled_like(asked), self.seen);
        // Only an exact log can tell whether a charge made under another period is in its count. If the
        // charge's own counter may have expired, this log may be a sibling's.
        let can_tell = quota.algorithm == Algorithm::SlidingLog && refund.charged.whole_at > now;
        if quota.period != asked.period && !can_tell {
            return;
        }
        let before = self.meter.whole_at(quota);
        // With no mark, nothing tells how far other refunds have moved a charge that is draining. And a
        // bucket that now drains faster would take any charge for its last.
        let is_lost = quota.algorithm.is_bucket()
            && ((refund.mark == Mark::NONE
                && refund.charged.at <= now
                && before != refund.charged.whole_at)
                || (refund.others_may_wait && quota.count > asked.count));
        let moved = if is_lost {
            Micros::MAX
        } else if self.mark == Mark::NONE && before == refund.charged.whole_at {
            // A block has taken the mark's place, but the bucket is as this charge left it.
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
        // The last charge has none behind it to move.
        if before > charged.whole_at {
            let after = self.meter.whole_at(quota);
            self.mark = self.mark.moved(before.saturating_sub(after));
        }

        // Nothing is admitted during a block, so this charge came before it. If it still counted
        // when the block began, then it is why the key was refused.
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

    /// Replaces any block with a ban that lasts `until` then. One that is over only lifts an earlier ban.
    pub(crate) fn ban(&mut self, until: Micros, now: Micros) {
        self.take_ban();
        if until > now {
            (self.blocked_until, self.is_banned, self.mark) = (until, true, Mark::NONE);
        }
    }

    /// Lifts the ban, and says when it was to end.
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
        // A soft limit is charged now, even if slots were booked before it became one.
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
