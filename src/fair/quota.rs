//! Fair shares of a bucket.

use std::sync::Mutex;

use super::{
    ShareClaim,
    debt::{Bucket, Debts},
    ledger::Ledger,
    pool::{Member, Standing},
};
use crate::{Overload, Quota, quota::Algorithm, store::Outcome, sync::lock, time::Micros};

/// The fraction of served tokens that is added to the headroom while tenants are being refused.
/// This bounds how much of the rate the headroom can waste.
const RAMP: f64 = 0.03;

/// For this many periods, a refused tenant counts as heavy, and the light tenants' peak does not decay.
const MEMORY: u64 = 6;

/// One rule's shares of its quotas.
#[derive(Default)]
pub(crate) struct QuotaShares(Mutex<(Ledger<Headroom>, Debts)>);

/// The tokens that heavy tenants leave for light ones.
///
/// Reserved tokens cost nothing unless the bucket overflows between bursts. So the headroom starts
/// large, and shrinks by whatever overflows.
#[derive(Clone, Default)]
struct Headroom {
    /// The size of the headroom. If it is negative, it also reduces what is reserved for other
    /// heavy tenants.
    tokens: f64,
    has_company: bool,
    /// When the bucket would be full, if only light tenants drew on it.
    light_whole_at: f64,
    /// The most that light tenants have lately had out of the bucket at once. That much is always reserved.
    light_peak: f64,
    light_peak_at: Micros,
    /// The tokens left in the bucket when it last refused a tenant. Blame at most this much
    /// overflow on the reserve.
    withheld: f64,
    /// The highest cost that was refused in this period, and in the last.
    dearest: [f64; 2],
    /// When the bucket is due to be full, on this process's clock.
    whole_at: Micros,
    /// The same, on the store's clock.
    stored_whole_at: Micros,
    /// Until this time, assume that other servers are drawing on the bucket. They may have light tenants.
    shared_until: Micros,
}

/// What a request's reserve depends on, besides the tenants.
struct Terms<'a> {
    quota: &'a Quota,
    cost: f64,
    /// How much of the bucket the request's priority may use.
    capacity: f64,
    /// The most that fairness may add to the reserve of the request's priority.
    band: f64,
    max_wait: Micros,
    now: Micros,
}

/// The refill rate, in tokens per microsecond.
fn rate(quota: &Quota) -> f64 {
    quota.count as f64 / quota.period as f64
}

/// The quota's period, or the time that the bucket takes to fill if that is longer.
fn period(quota: &Quota) -> Micros {
    quota.time_for(quota.capacity() as f64).max(quota.period)
}

fn bucket(member: &Member<'_>, headroom: &Headroom, quota: &Quota) -> Bucket {
    Bucket {
        rate: rate(quota),
        weight: member.total_weight(),
        whole_at: headroom.whole_at,
    }
}

/// Half of `tokens`, rounded down. The cast avoids the function call that `floor` needs on most processors.
fn half(tokens: f64) -> f64 {
    f64::from(tokens as u32 / 2)
}

/// The largest reserve. The rest of the bucket absorbs the tokens that arrive between a heavy
/// tenant's requests.
fn ceiling(capacity: f64) -> f64 {
    (capacity - (capacity / 8.0).max(4.0)).max(half(capacity))
}

impl QuotaShares {
    /// A bucket keeps reserved tokens that go unused, and a window loses them. So fair shares need a bucket.
    pub(crate) fn suit(quota: &Quota) -> bool {
        quota.algorithm.is_bucket()
    }

    /// Returns the tokens that the request must leave for other tenants, and how far their debts
    /// let it overdraw the bucket. The caller must call [`record`](Self::record) afterwards.
    #[inline]
    pub(crate) fn reserve(
        &self,
        share: &ShareClaim,
        quota: &Quota,
        overload: &Overload,
        now: Micros,
    ) -> (u64, u32) {
        let (ledger, debts) = &mut *lock(&self.0);
        let (terms, period) = (
            Terms::new(ledger, share, quota, overload, now),
            period(quota),
        );
        let page = ledger.open(share);
        for _ in 0..page.pool.advance(now, period, page.ids) {
            if now > page.extra.light_peak_at + MEMORY * period {
                page.extra.light_peak *= 0.8;
            }
            page.extra.dearest = [0.0, page.extra.dearest[0]];
        }
        let is_whole = now >= page.extra.whole_at;
        if (is_whole && !page.pool.is_contended()) || page.pool.is_worn(terms.capacity) {
            page.pool.forgive(page.ids);
        }
        let (mut member, headroom) = page.member();
        let reserve = headroom.reserve(&mut member, &terms);
        member.account.pending = member.account.pending.saturating_add(share.cost);
        (
            reserve,
            debts.of_others(share, || bucket(&member, headroom, quota), now),
        )
    }

    /// Updates the accounts with `answer`: the store's outcome, if it gave one, and whether the
    /// request as a whole was admitted. If `is_shown`, returns how many of the outcome's remaining
    /// tokens are reserved for other tenants. Otherwise returns 0.
    #[inline]
    pub(crate) fn record(
        &self,
        share: &ShareClaim,
        quota: &Quota,
        overload: &Overload,
        (answer, is_shown): (Option<(&Outcome, bool)>, bool),
        now: Micros,
    ) -> u64 {
        let (ledger, debts) = &mut *lock(&self.0);
        let terms = Terms::new(ledger, share, quota, overload, now);
        let (mut member, headroom) = ledger.open(share).member();
        let asked = member.account.pending;
        member.account.pending = asked.saturating_sub(share.cost);
        let Some((outcome, is_admitted)) = answer else {
            return 0;
        };
        // If the bucket has lost more than this server asked for, other servers are drawing on it. Detect
        // that before any tenant is refused, because by then this server may be taking every new token.
        let own = asked as f64 + 0.5 - if is_admitted { 0.0 } else { terms.cost };
        let expected = headroom.stored_whole_at.max(outcome.now) + quota.time_for(own);
        if outcome.whole_at > expected + 1 {
            headroom.shared_until = now + MEMORY * period(quota);
        }
        if is_admitted {
            // Count overflow only if the store found the bucket full. Otherwise another server may
            // have used the tokens that seemed to overflow.
            if member.is_contended() && outcome.spent <= share.cost {
                let overflow = now.saturating_sub(headroom.whole_at) as f64 * rate(quota);
                let wasted = overflow.min(headroom.withheld);
                headroom.withheld -= wasted;
                headroom.tokens -= wasted;
            }
            headroom.serve(&mut member, terms.cost, &terms);
        } else if outcome.can_retry() {
            member.refuse();
            member.account.heavy_until = now + MEMORY * period(quota);
            headroom.withheld = outcome.remaining as f64;
            headroom.dearest[0] = headroom.dearest[0].max(terms.cost);
        }
        headroom.whole_at = now + outcome.whole_at.saturating_sub(outcome.now);
        headroom.stored_whole_at = outcome.whole_at;
        let level = outcome.whole_at.saturating_sub(outcome.now) as f64 * rate(quota);
        let own = if is_admitted { share.cost as f64 } else { 0.0 };
        debts.observe(share, (level, own), outcome.now, now);
        if is_shown {
            headroom.kept(&member, outcome, &terms)
        } else {
            0
        }
    }

    /// How many of the remaining tokens of `outcome` are reserved for other tenants.
    pub(crate) fn kept(
        &self,
        share: &ShareClaim,
        quota: &Quota,
        overload: &Overload,
        outcome: &Outcome,
        now: Micros,
    ) -> u64 {
        let ledger = &mut lock(&self.0).0;
        let terms = Terms::new(ledger, share, quota, overload, now);
        let (member, headroom) = ledger.open(share).member();
        headroom.kept(&member, outcome, &terms)
    }

    /// Removes `cost` from the tenant's usage, for a request that was admitted but did not run.
    pub(crate) fn give_back(&self, share: &ShareClaim, cost: u64) {
        lock(&self.0).0.open(share).member().0.count(-(cost as f64));
    }

    /// Adjusts the tenant's usage and debt by `change`, which may be negative, for a request that has run.
    pub(crate) fn settle(&self, share: &ShareClaim, quota: &Quota, change: f64, now: Micros) {
        let (ledger, debts) = &mut *lock(&self.0);
        let (mut member, headroom) = ledger.open(share).member();
        member.count(change);
        debts.change(share, &bucket(&member, headroom, quota), change, now);
    }

    /// Records that the store has counted `tokens` that were [settled](Self::settle), and answered
    /// with `outcome`.
    pub(crate) fn confirm(&self, share: &ShareClaim, tokens: u64, outcome: &Outcome) {
        lock(&self.0).1.confirm(share, tokens as f64, outcome.now);
    }

    /// The lower the rank, the sooner the tenant's turn.
    pub(crate) fn rank(&self, share: &ShareClaim) -> f64 {
        lock(&self.0).0.open(share).member().0.rank()
    }

    /// How much the tenant can be served before any other waiting tenant gets a turn.
    pub(crate) fn credit(&self, share: &ShareClaim) -> f64 {
        lock(&self.0).0.open(share).member().0.credit()
    }
}

impl<'a> Terms<'a> {
    #[inline]
    fn new(
        ledger: &mut Ledger<Headroom>,
        share: &ShareClaim,
        quota: &'a Quota,
        overload: &Overload,
        now: Micros,
    ) -> Self {
        let capacity = quota.capacity();
        Self {
            quota,
            cost: share.cost as f64,
            capacity: (capacity - overload.reserve_for(share.priority, capacity)) as f64,
            band: match overload.sheds() {
                true => {
                    ledger.band(overload, share.priority, capacity, (now, period(quota))) as f64
                }
                false => capacity as f64,
            },
            max_wait: overload.wait_for(share.priority),
            now,
        }
    }
}

impl Headroom {
    /// The tokens that the next request of `member` must leave.
    #[inline]
    fn reserve(&mut self, member: &mut Member<'_>, terms: &Terms<'_>) -> u64 {
        let Terms {
            cost,
            capacity,
            band,
            now,
            ..
        } = *terms;
        let has_company = !member.is_alone() || (now < self.shared_until && member.was_refused());
        if has_company && !self.has_company {
            self.tokens = self.tokens.max(half(capacity));
        } else if now >= self.whole_at && !has_company {
            (self.tokens, self.light_peak) = (0.0, 0.0);
        }
        self.has_company = has_company;

        let ceiling = ceiling(capacity).min(band);
        self.tokens = self.tokens.clamp(-capacity, ceiling);
        let needed = if has_company {
            self.light_peak.max(1.0)
        } else {
            0.0
        };
        // Shrink the reserve for a costly request, so that it needs no fuller a bucket than a cheap one.
        let within = |tokens: f64, ceiling: f64| tokens.min(ceiling + 1.0 - cost);
        let kept = within(self.tokens.max(needed), ceiling);
        let suspect = if member.was_refused() { 0.25 } else { 0.0 };
        let reserve = match member.standing(cost, capacity) {
            Standing::Light(_) => kept * suspect,
            Standing::Behind(part) => {
                let least = if member.was_refused() {
                    needed.max(kept * suspect).min(kept)
                } else {
                    0.0
                };
                least + part * (kept - 1.0 - least).max(0.0)
            }
            Standing::Front => {
                let owed = member.owed(cost) + self.tokens.min(0.0);
                let dearest = self.dearest[0].max(self.dearest[1]);
                kept.max(within(needed + owed, ceiling.max(dearest).min(band)))
            }
        };
        // If requests can wait, the queue already shares out the tokens that arrive within the wait, so
        // those need not be reserved. A leaky bucket that spaces requests saves up no tokens to reserve.
        match terms.max_wait {
            0 => (reserve + 0.5) as u64,
            _ if terms.quota.algorithm == Algorithm::LeakyBucket => 0,
            wait => (reserve + 0.5 - wait as f64 * rate(terms.quota)) as u64,
        }
    }

    /// Counts `tokens` as served to `member`, as if in requests that each cost `terms.cost`.
    #[inline]
    fn serve(&mut self, member: &mut Member<'_>, tokens: f64, terms: &Terms<'_>) {
        let Terms { quota, now, .. } = *terms;
        if member.is_contended() {
            self.tokens += RAMP * tokens;
        }
        if let Standing::Light(most) = member.standing(terms.cost, quota.capacity() as f64)
            && now >= member.account.heavy_until
            && !member.is_alone()
        {
            let level =
                (self.light_whole_at - now as f64).max(0.0) * rate(quota) + tokens.min(most);
            self.light_whole_at = now as f64 + level / rate(quota);
            if level >= self.light_peak - 0.5 {
                (self.light_peak, self.light_peak_at) = (level, now);
            }
        }
        member.count(tokens);
        member.lead(member.account.tag);
    }

    /// How many of the remaining tokens of `outcome` are reserved for tenants other than `member`.
    #[inline]
    fn kept(&self, member: &Member<'_>, outcome: &Outcome, terms: &Terms<'_>) -> u64 {
        let (shed, cost) = (
            terms.quota.capacity() - terms.capacity as u64,
            terms.cost as u64,
        );
        let free = outcome.remaining.saturating_sub(shed);
        match self.passes(member, free, terms) * cost {
            usable if usable + cost > free => 0,
            usable => free - usable,
        }
    }

    /// How many more requests of `member` would pass right now, with `free` tokens in the bucket.
    ///
    /// The tenant's reserve grows with each request, so the answer is found by a search. The search
    /// stops within 1% of the answer or after a few trials, and never overestimates.
    #[inline]
    fn passes(&self, member: &Member<'_>, free: u64, terms: &Terms<'_>) -> u64 {
        const MAX_TRIALS: usize = 8;
        let cost = terms.cost as u64;
        // How many would pass, if all had the reserve of request number `nth`.
        let by_reserve_of = |nth: u64| {
            member.suppose(|member| {
                let mut headroom = self.clone();
                if nth > 1 {
                    headroom.serve(member, ((nth - 1) * cost) as f64, terms);
                }
                free.saturating_sub(headroom.reserve(member, terms)) / cost
            })
        };
        let (mut least, mut most) = (0, free / cost);
        for trial in 0..MAX_TRIALS {
            let slack = least / 128;
            if least + slack >= most {
                break;
            }
            let nth = match trial {
                0 => most,
                1 => least + slack + 1,
                _ => (least + most).div_ceil(2),
            };
            match by_reserve_of(nth) {
                count if count >= nth => (least, most) = (nth, most.min(count)),
                count => (least, most) = (least.max(count), nth - 1),
            }
        }
        least
    }
}
