//! The usual request: one quota on a packed state, with no wait and no block.
//!
//! This decides as [`settle`](crate::store::settle) does, in a fraction of the instructions, and the
//! model tests run through both. The lock is held only to compare and add. The decision's figures
//! are worked out after it, inline, so those that the caller does not read cost nothing.

use std::sync::Arc;

use super::{
    MemoryStore,
    packed::{Pack, QuotaBits, Words},
};
use crate::{
    Decision, Key, Quota,
    algorithm::{FixedWindow, HORIZON, SlidingWindow, Take},
    quota::Algorithm,
    store::{Action, Charge, Outcome, RuleId},
    time::Micros,
};

/// A rule's only quota, with what can be worked out ahead of any request.
#[derive(Clone, Debug)]
pub(crate) struct Counter {
    pub(crate) rule: Arc<RuleId>,
    pub(crate) quota: Quota,
    bits: QuotaBits,
    salt: u64,
    capacity: u64,
    /// The capacity of a bucket whose level fits 64 bits. Otherwise 0.
    narrow_capacity: u64,
}

impl Counter {
    pub(crate) fn new(rule: Arc<RuleId>, quota: Quota) -> Self {
        let capacity = quota.capacity();
        let is_narrow = quota.algorithm.is_bucket() && capacity.checked_mul(quota.period).is_some();
        let narrow_capacity = if is_narrow { capacity } else { 0 };
        Self {
            salt: rule.salt(0),
            bits: QuotaBits::new(&quota),
            rule,
            quota,
            capacity,
            narrow_capacity,
        }
    }

    pub(crate) fn charge(&self, key: Key, take: Take) -> Charge {
        Charge {
            rule: self.rule.clone(),
            index: 0,
            key,
            quota: self.quota,
            action: Action::Take(take),
        }
    }
}

impl MemoryStore {
    /// Decides a lone take that may neither wait nor block.
    #[inline(always)]
    pub(crate) fn take_now(
        &self,
        counter: &Counter,
        key: &Key,
        cost: u64,
        reserve: u64,
    ) -> Decision {
        if (1..=counter.narrow_capacity).contains(&cost)
            && let Some(decision) = self.take_from_bucket(counter, key, cost, reserve)
        {
            return decision;
        }
        let quick = match counter.quota.algorithm {
            _ if !(1..=counter.capacity).contains(&cost) => None,
            Algorithm::FixedWindow => {
                self.take_from_window::<FixedWindow>(counter, key, cost, reserve)
            }
            Algorithm::SlidingWindow => {
                self.take_from_window::<SlidingWindow>(counter, key, cost, reserve)
            }
            _ => None,
        };
        match quick {
            Some(decision) => decision,
            None => self
                .take(
                    counter,
                    key,
                    Take {
                        cost,
                        reserve,
                        ..Take::default()
                    },
                )
                .decision(),
        }
    }

    /// [`Bucket`](crate::algorithm::Bucket)'s arithmetic, in 64 bits.
    #[inline(always)]
    fn take_from_bucket(
        &self,
        counter: &Counter,
        key: &Key,
        cost: u64,
        reserve: u64,
    ) -> Option<Decision> {
        let (count, period) = (u64::from(counter.quota.count), counter.quota.period);
        let room = (counter.narrow_capacity - cost).saturating_sub(reserve) * period;
        let ((_, level), allowed, _) = self.update(counter, key, |(at, level), now| {
            let level = level.saturating_sub(now.saturating_sub(at).saturating_mul(count));
            Some((
                (
                    now,
                    if level <= room {
                        level + cost * period
                    } else {
                        level
                    },
                ),
                level <= room,
            ))
        })?;
        // Neither is 0. Saying so lets the compiler drop a division whose result is not read.
        let (count, period) = (count.max(1), period.max(1));
        let retry_after = if allowed {
            0
        } else {
            (level - room).div_ceil(count).clamp(1, HORIZON)
        };
        let remaining = counter.capacity.saturating_sub(level.div_ceil(period)) as u32;
        let reset_after = level.div_ceil(count).min(HORIZON);
        Some(Decision {
            retry_after,
            reset_after,
            delay: 0,
            limit: counter.capacity as u32,
            remaining,
        })
    }

    #[inline(always)]
    fn take_from_window<M: Pack>(
        &self,
        counter: &Counter,
        key: &Key,
        cost: u64,
        reserve: u64,
    ) -> Option<Decision> {
        let (quota, room) = (
            &counter.quota,
            (counter.capacity - cost).saturating_sub(reserve),
        );
        let (words, allowed, now) = self.spend_from_window::<M>(counter, key, cost, room)?;
        let meter = M::unpack(words);
        Some(Decision {
            retry_after: if allowed {
                0
            } else {
                (meter.earliest(quota, room) - now).max(1)
            },
            reset_after: meter.whole_at(quota) - now,
            delay: 0,
            limit: counter.capacity as u32,
            remaining: meter.remaining(quota, now),
        })
    }

    /// Out of line, to keep the code at each call site small.
    #[inline(never)]
    fn spend_from_window<M: Pack>(
        &self,
        counter: &Counter,
        key: &Key,
        cost: u64,
        room: u64,
    ) -> Option<(Words, bool, Micros)> {
        self.update(counter, key, |words, now| {
            let (mut meter, quota) = (M::unpack(words), &counter.quota);
            meter.advance(quota, now);
            let allowed = meter.earliest(quota, room) <= now;
            if allowed {
                meter.charge(quota, now, cost as u32);
            }
            Some((meter.pack()?, allowed))
        })
    }

    /// Decides any lone take.
    #[inline(never)]
    pub(crate) fn take(&self, counter: &Counter, key: &Key, take: Take) -> Outcome {
        self.decide(&[counter.charge(key.clone(), take)]).outcomes[0]
    }

    /// Applies `spend` to the key's packed state, under its shard's lock. Returns what `spend` did
    /// and the time it was given, or `None` to leave the request to the general path.
    #[inline(always)]
    fn update(
        &self,
        counter: &Counter,
        key: &Key,
        spend: impl FnOnce(Words, Micros) -> Option<(Words, bool)>,
    ) -> Option<(Words, bool, Micros)> {
        let fingerprint = key.fingerprint(counter.salt);
        let now = self.0.clock.micros();
        let mut shard = self.0.shards[self.shard_of(fingerprint)].lock();
        let now = shard.latest.max(now);
        shard.latest = now;
        let (words, allowed) =
            shard.update(fingerprint, counter.bits, |words| spend(words, now))?;
        Some((words, allowed, now))
    }
}
