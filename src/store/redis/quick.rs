//! The quick path for the most common script call, which only takes from buckets.
//!
//! All servers share Redis's one thread, so it is given as little work as possible. The takes are
//! summed for each key beforehand. The script replies with the level at which it found each bucket,
//! and the outcomes are worked out here, by the same code that every other store runs.

use std::mem;

use bytes::{Buf, BufMut};
use smallvec::SmallVec;

use super::step::Encoded;
use crate::{
    Quota,
    algorithm::{AnyMeter, Bucket},
    store::{State, Step, Verdict, settle},
    time::HORIZON,
};

/// The sum of a call's takes from one bucket, in the units of the bucket's level.
#[derive(Clone, Copy, PartialEq)]
struct Sum {
    quota: Quota,
    /// The highest level at which `unit` can be added.
    room: u64,
    unit: u64,
    /// How many identical requests each ask for `unit`. The script admits as many as fit. If this is 0,
    /// `unit` is the total of all the requests, and the general script takes over unless all of it fits.
    tries: u16,
    /// The counter's index. That many keys right before it in the call are its siblings, which
    /// expire with it.
    index: u8,
}

impl Sum {
    fn of(step: &Step, is_alone: bool) -> Option<Self> {
        let (take, quota) = (step.take()?, step.quota);
        let is_plain = take.max_wait == 0
            && take.block == 0
            && !take.refundable
            && take.cost > 0
            && !take.is_soft
            && take.overdraft == 0;
        let is_small = quota.capacity().checked_mul(quota.period)? < HORIZON;
        let left = quota.capacity().checked_sub(take.cost)?;
        (is_plain && is_small && quota.algorithm.is_bucket()).then(|| Self {
            quota,
            room: left.saturating_sub(take.reserve) * quota.period,
            unit: take.cost * quota.period,
            tries: is_alone.into(),
            index: step.index,
        })
    }

    fn followed_by(self, next: Self) -> Option<Self> {
        if next.tries == 1 && self.tries > 0 && next == (Self { tries: 1, ..self }) {
            return Some(Self {
                tries: self.tries + 1,
                ..self
            });
        }
        let earlier_tries = self.unit.checked_mul(self.tries.saturating_sub(1).into())?;
        let taken = earlier_tries.checked_add(self.unit)?;
        let room = (self.room.checked_sub(earlier_tries)?).min(next.room.checked_sub(taken)?);
        (next.quota == self.quota).then_some(Self {
            room,
            unit: taken + next.unit,
            tries: 0,
            ..self
        })
    }
}

/// The script's first argument, or `None` if any step cannot take the quick path. `keys` gives the
/// number of each step's key, in order of first appearance.
pub(super) fn plan(requests: &[&[Encoded]], keys: &[u16]) -> Option<Vec<u8>> {
    let (mut sums, mut keys) = (SmallVec::<[Sum; 4]>::new(), keys.iter());
    for request in requests {
        let mut last_key = None;
        for (encoded, &key) in request.iter().zip(&mut keys) {
            if last_key.replace(key).is_none_or(|last| last + 1 != key) && encoded.step.index > 0 {
                return None;
            }
            let sum = Sum::of(&encoded.step, request.len() == 1)?;
            match sums.get_mut(usize::from(key)) {
                Some(earlier) => *earlier = earlier.followed_by(sum)?,
                None => sums.push(sum),
            }
        }
    }
    let mut plan = Vec::with_capacity(64);
    for alike in sums.chunk_by(Sum::eq) {
        let Sum {
            quota,
            room,
            unit,
            tries,
            index,
        } = alike[0];
        plan.put_u16_le(alike.len() as u16);
        // The bytes that a state under this quota starts with: the version and the quota.
        plan.put_u8(1);
        quota.encode(&mut plan);
        for number in [quota.count, quota.period, quota.capacity(), room, unit] {
            plan.put_f64_le(number as f64);
        }
        plan.put_u16_le(tries);
        plan.put_u8(index);
    }
    Some(plan)
}

/// Works out each request's verdict from a `reply` that holds the time and each bucket's level.
pub(super) fn verdicts(
    requests: &[&[Encoded]],
    keys: &[u16],
    mut reply: &[u8],
) -> Option<Vec<Verdict>> {
    let mut number = || Some((reply.try_get_f64_le().ok()? as u64).min(2 * HORIZON));
    let now = number()?;
    let mut states = SmallVec::<[State; 4]>::new();
    for (encoded, &key) in requests.iter().copied().flatten().zip(keys) {
        if usize::from(key) == states.len() {
            let level = number()?.into();
            states.push(State {
                meter: AnyMeter::Bucket(Bucket { at: now, level }),
                seen: now,
                ..State::new(&encoded.step.quota)
            });
        }
    }
    let mut keys = keys.iter().map(|&key| usize::from(key));
    let verdict = |request: &&[Encoded]| {
        let steps: SmallVec<[Step; 4]> = request.iter().map(|it| it.step).collect();
        let own: SmallVec<[usize; 4]> = keys.by_ref().take(steps.len()).collect();
        let mut held: SmallVec<[State; 4]> =
            own.iter().map(|&key| mem::take(&mut states[key])).collect();
        let mut verdict = Verdict::blank(steps.len());
        settle::decide(&steps, &mut held, now, &mut verdict.outcomes);
        own.into_iter()
            .zip(held)
            .for_each(|(key, state)| states[key] = state);
        verdict
    };
    Some(requests.iter().map(verdict).collect())
}
