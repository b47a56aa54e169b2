//! One atomic step on the shards.
//!
//! Counters that are packed, and stay so, are changed where they lie. Any others are loaded as whole
//! states and saved again. Both are decided by [`take::all_or_none`].

use std::{array, iter::zip};

use smallvec::SmallVec;

use super::{
    MemoryStore,
    lock::Guard,
    packed::{InUse, Narrow},
    shard::{RuleQuota, Shard},
    sweep,
};
use crate::{
    Quota,
    algorithm::Slot,
    quota::Algorithm,
    store::{
        Action, Outcome, Padded, SIBLINGS, State, Step, settle,
        take::{self, Counter},
    },
    time::Micros,
};

impl MemoryStore {
    /// Carries out `steps`, and writes an outcome for each.
    #[inline(always)]
    pub(crate) fn decide(&self, steps: &[Step], outcomes: &mut [Outcome]) {
        // With their number known to the compiler, the loops over the steps are unrolled.
        match steps.len() {
            0 => {}
            1 => self.decide_exactly::<1>(steps, outcomes),
            2 => self.decide_exactly::<2>(steps, outcomes),
            3 => self.decide_exactly::<3>(steps, outcomes),
            4 => self.decide_exactly::<4>(steps, outcomes),
            _ => drop(self.decide_on_states(steps, self.0.clock.micros(), outcomes)),
        }
    }

    /// [`decide`](Self::decide) for one step. It is inline, so that the figures which a caller does
    /// not read are never worked out.
    #[inline(always)]
    pub(crate) fn decide_one(&self, step: impl Fn() -> Step) -> Outcome {
        let (now, mut outcomes) = (self.0.clock.micros(), [Outcome::default()]);
        if self
            .decide_in_place(&[step()], now, &mut outcomes)
            .is_some()
        {
            return outcomes[0];
        }
        // Made again, so that the step and outcome above need no address and can stay in registers.
        let mut outcomes = [Outcome::default()];
        self.decide_on_states(&[step()], now, &mut outcomes);
        outcomes[0]
    }

    #[inline(never)]
    fn decide_exactly<const N: usize>(&self, steps: &[Step], outcomes: &mut [Outcome]) {
        let now = self.0.clock.micros();
        if let Some((steps, outcomes)) = steps.first_chunk::<N>().zip(outcomes.first_chunk_mut())
            && self.decide_in_place(steps, now, outcomes).is_none()
        {
            self.decide_on_states(steps, now, outcomes);
        }
    }

    /// `None`, with nothing changed, unless every step takes from a counter that is new, or packed
    /// under the step's quota, and can be packed afterwards.
    #[inline(always)]
    fn decide_in_place<const N: usize>(
        &self,
        steps: &[Step; N],
        now: Micros,
        outcomes: &mut [Outcome; N],
    ) -> Option<()> {
        if steps.iter().all(|step| step.quota.algorithm.is_bucket()) {
            self.decide_packed::<N, true>(steps, now, outcomes)
        } else {
            self.decide_packed::<N, false>(steps, now, outcomes)
        }
    }

    #[inline(always)]
    fn decide_packed<const N: usize, const ALL_BUCKETS: bool>(
        &self,
        steps: &[Step; N],
        mut now: Micros,
        outcomes: &mut [Outcome; N],
    ) -> Option<()> {
        let shards: [usize; N] = array::from_fn(|index| self.shard_of(&steps[index]));
        let mut guards = self.lock_all(&shards);
        // The first step in each shard holds its guard.
        let holder = |index: usize| (0..index).find(|&first| shards[first] == shards[index]);
        let holders: [usize; N] = array::from_fn(|index| holder(index).unwrap_or(index));

        // Every entry is found before any is used, so that the cache misses overlap.
        let mut positions = [None; N];
        let mut counters = [InUse::<ALL_BUCKETS>::default(); N];
        for (index, step) in steps.iter().enumerate() {
            let shard = guards[holders[index]].as_ref()?;
            now = now.max(shard.latest);
            positions[index] = shard.packed.find(step.fingerprint);
            let Some(position) = positions[index] else {
                if shard.needs_whole_state(step.fingerprint, step.quota.algorithm) {
                    return None;
                }
                continue;
            };
            let packed = &shard.packed[position];
            if !shard
                .quotas
                .get(packed.quota())?
                .quota
                .counts_as(&step.quota)
            {
                return None;
            }
            counters[index].0 = packed.get();
        }
        let mut slots = [Slot::at(now); N];
        for (index, step) in steps.iter().enumerate() {
            let Action::Take(take) = &step.action else {
                return None;
            };
            // A packed bucket has no room for a mark.
            if take.refundable && step.quota.algorithm.is_bucket() {
                return None;
            }
            counters[index].advance(&step.quota, now);
            slots[index] = counters[index].slot(&step.quota, take, now);
        }

        take::all_or_none(steps, &slots, &mut counters, now, outcomes);
        if !counters.iter().all(|counter| counter.0.fits(now)) {
            return None;
        }
        let is_admitted = outcomes.iter().all(Outcome::is_allowed);
        for index in 0..N {
            if let (Some(shard), Some(position)) = (&mut guards[holders[index]], positions[index]) {
                shard.latest = now;
                let packed = &mut shard.packed[position];
                // As in `settle`, time alone does not rewrite a counter.
                let step = &steps[index];
                // A calendar window may have taken a new end, and tells nothing by its time.
                let is_changed = is_admitted || step.quota.algorithm == Algorithm::CalendarWindow;
                if is_changed && step.cost() > 0 {
                    packed.set(&counters[index].0);
                }
                if !is_admitted {
                    packed.set_refused(!outcomes[index].is_allowed());
                }
            }
        }
        // Adding an entry can move the others, so this comes last.
        for (index, step) in steps.iter().enumerate() {
            if positions[index].is_none()
                && is_admitted
                && step.cost() > 0
                && let Some(shard) = &mut guards[holders[index]]
            {
                shard.latest = now;
                let (quota, rule) = (step.quota.unscheduled(), step.rule);
                self.add(
                    shard,
                    step.fingerprint,
                    RuleQuota { quota, rule },
                    counters[index].0,
                );
            }
        }
        Some(())
    }

    /// It takes no `&Step`, so that the caller's steps need no address and can stay in registers.
    #[cold]
    fn add(&self, shard: &mut Shard, fingerprint: u64, under: RuleQuota, counter: Narrow) {
        let before = shard.wide_bytes;
        shard.add(fingerprint, under, &counter);
        self.account(before, shard.wide_bytes);
    }

    /// Locks each of `shards` at its first position.
    ///
    /// To rule out deadlock, a thread that finds a lock taken lets go of those it holds, and waits
    /// for that one first.
    #[inline(always)]
    fn lock_all<const N: usize>(&self, shards: &[usize; N]) -> [Option<Guard<'_>>; N] {
        let mut contended = 0;
        'again: loop {
            let mut guards = [const { None }; N];
            guards[contended] = Some(self.0.shards[shards[contended]].lock());
            for index in 0..N {
                if index != contended && !shards[..index].contains(&shards[index]) {
                    guards[index] = self.0.shards[shards[index]].try_lock();
                    if guards[index].is_none() {
                        contended = index;
                        continue 'again;
                    }
                }
            }
            return guards;
        }
    }

    /// Returns what [`Verdict::counted`](crate::store::Verdict::counted) holds.
    #[cold]
    pub(super) fn decide_on_states(
        &self,
        steps: &[Step],
        now: Micros,
        outcomes: &mut [Outcome],
    ) -> Vec<Option<Quota>> {
        // Locking in ascending order rules out deadlock.
        let mut order: SmallVec<[usize; 4]> =
            steps.iter().map(|step| self.shard_of(step)).collect();
        order.sort_unstable();
        order.dedup();
        let position = |step: &Step| order.partition_point(|&shard| shard < self.shard_of(step));
        let mut shards: SmallVec<[Guard<'_>; 4]> = (order.iter())
            .map(|&shard| self.0.shards[shard].lock())
            .collect();
        let now = shards.iter().fold(now, |now, shard| now.max(shard.latest));
        let wide_bytes = |shards: &[Guard<'_>]| shards.iter().map(|shard| shard.wide_bytes).sum();
        let before = wide_bytes(&shards);

        let mut states: SmallVec<[State; 4]> = (steps.iter())
            .map(|step| shards[position(step)].load(step.fingerprint))
            .collect();
        let is_settled = settle::settle_steps(steps, &mut states, now, outcomes);
        let counted = settle::counted(steps, &states, outcomes);
        let mut save = |at: usize, mut state: State| {
            // When every key has a quota removed, their shelves must not crowd out the counts in use.
            state.shelved.take_if(|_| self.is_crowded());
            let shard = &mut shards[position(&steps[at])];
            shard.latest = now;
            shard.save(&steps[at], state, !outcomes[at].is_allowed());
        };
        // Saving can start a sweep, which keeps a whole counter only if it finds a sibling that is not.
        let mut whole = Vec::new();
        for (at, state) in states.drain(..).enumerate() {
            match steps.len() > 1 && state.needed_until() <= now {
                true => whole.push((at, state)),
                false => save(at, state),
            }
        }
        whole.into_iter().for_each(|(at, state)| save(at, state));

        let over_budget = self.account(before, wide_bytes(&shards));
        drop(shards);
        if !is_settled {
            let padded = Padded::steps(steps);
            let mut all = vec![Outcome::default(); padded.all.len()];
            self.decide_on_states(&padded.all, now, &mut all);
            zip(outcomes, padded.own(&all)).for_each(|(outcome, own)| *outcome = own);
        } else if over_budget {
            let share = |outcome: &Outcome| {
                let spent = outcome.limit - outcome.remaining;
                sweep::share(spent, outcome.limit)
            };
            self.trim(outcomes.iter().map(share).max().unwrap_or(0), steps);
        }
        counted
    }

    /// Replaces the counter of `step`. Its ban stays, and so does what it held of a longer period, on the shelf.
    pub(crate) fn put(&self, step: &Step, mut state: State, now: Micros) {
        let mut shard = self.0.shards[self.shard_of(step)].lock();
        let before = shard.wide_bytes;
        shard.latest = shard.latest.max(now);
        let mut old = shard.load(step.fingerprint);
        if let Some(until) = old.take_ban() {
            state.ban(until, now);
        }
        if old.quota.period != state.quota.period && !old.is_vacant() {
            // The key's quotas have changed, so a sibling may have an older count of this period.
            for sibling in (0..SIBLINGS as u8)
                .filter(|&it| it != step.index)
                .map(|it| step.sibling(it))
            {
                let held = Some(shard.load(sibling.fingerprint));
                let kept = held.filter(|it| it.quota.period != state.quota.period);
                shard.save(&sibling, kept.unwrap_or_default(), false);
            }
        }
        let longer = old.shelved.take().map_or(old, |shelved| *shelved);
        if state.can_shelve(&longer) && longer.needed_until() > now && !self.is_crowded() {
            state.shelved = Some(Box::new(longer));
        }
        shard.save(step, state, false);
        let over_budget = self.account(before, shard.wide_bytes);
        drop(shard);
        if over_budget {
            self.trim(u16::MAX, std::slice::from_ref(step));
        }
    }

    /// Uses the high half of the fingerprint, which a key's counters under one rule have in common.
    #[inline]
    fn shard_of(&self, step: &Step) -> usize {
        (((step.fingerprint >> 32) * self.0.shards.len() as u64) >> 32) as usize
    }
}
