//! Fair shares of a bucket.

use std::sync::Mutex;

use super::{Stake, ledger::Ledger, pool::Standing};
use crate::{Overload, Quota, quota::Algorithm, store::Outcome, sync::lock, time::Micros};

/// The part of the rate that goes to building headroom while tenants are refused. It bounds what
/// headroom can waste.
const RAMP: f64 = 0.03;

/// For how many periods a refusal marks a tenant as heavy, and the light tenants' peak is kept whole.
const MEMORY: u64 = 6;

/// One rule's shares of its quotas.
#[derive(Default)]
pub(crate) struct QuotaShares(Mutex<Ledger<Headroom>>);

/// The tokens that heavy tenants leave for light ones.
///
/// They cost nothing unless the bucket overflows between bursts. So there are many to begin with, and
/// what overflows is taken off.
#[derive(Default)]
struct Headroom {
    /// Below 0, it comes off what is left for other heavy tenants too.
    tokens: f64,
    has_company: bool,
    /// When a bucket that only light tenants drew on would be full.
    light_whole_at: f64,
    /// The most that they have lately taken out of it. That much is always kept.
    light_peak: f64,
    light_peak_at: Micros,
    /// What the bucket held when it last refused a tenant. No more overflow is the reserve's doing.
    withheld: f64,
    /// The dearest request refused in this period and the last.
    dearest: [f64; 2],
    /// When the bucket is due to be full, on this process's clock.
    whole_at: Micros,
}

/// Tokens for each microsecond.
fn rate(quota: &Quota) -> f64 {
    f64::from(quota.count) / quota.period as f64
}

/// The quota's period, or the time that the bucket takes to fill if that is longer.
fn period(quota: &Quota) -> Micros {
    quota.time_for(quota.capacity() as f64).max(quota.period)
}

/// The most that is kept back. The rest lets the bucket ride out gaps between a heavy tenant's requests.
fn ceiling(capacity: f64) -> f64 {
    (capacity - (capacity / 8.0).max(4.0)).max((capacity / 2.0).floor())
}

impl QuotaShares {
    /// Whether a reserve on `quota` is only put off, and not lost.
    pub(crate) fn suit(quota: &Quota) -> bool {
        quota.algorithm.is_bucket()
    }

    /// The tokens that the request must leave for other tenants. [`record`](Self::record) must follow.
    #[inline]
    pub(crate) fn reserve(
        &self,
        stake: &Stake,
        quota: &Quota,
        overload: &Overload,
        now: Micros,
    ) -> u64 {
        let (capacity, cost) = (quota.capacity(), stake.cost as f64);
        let period = period(quota);
        let mut ledger = lock(&self.0);
        let band = ledger.band(overload, stake.priority, capacity, (now, period)) as f64;
        let capacity = (capacity - overload.reserve_for(stake.priority, capacity)) as f64;

        let page = ledger.open(stake);
        for _ in 0..page.pool.advance(now, period, page.ids) {
            if now > page.extra.light_peak_at + MEMORY * period {
                page.extra.light_peak *= 0.8;
            }
            page.extra.dearest = [0.0, page.extra.dearest[0]];
        }
        let is_whole = now >= page.extra.whole_at;
        if (is_whole && !page.pool.is_contended()) || page.pool.is_worn(capacity) {
            page.pool.forgive(page.ids);
        }
        let (mut member, headroom) = page.member();
        let had_company = std::mem::replace(&mut headroom.has_company, !member.is_alone());
        if headroom.has_company && !had_company {
            headroom.tokens = headroom.tokens.max((capacity / 2.0).floor());
        } else if is_whole && !headroom.has_company {
            (headroom.tokens, headroom.light_peak) = (0.0, 0.0);
        }

        let ceiling = ceiling(capacity).min(band);
        headroom.tokens = headroom.tokens.clamp(-capacity, ceiling);
        let needed = if headroom.has_company {
            headroom.light_peak.max(1.0)
        } else {
            0.0
        };
        // A dear request waits for no fuller a bucket than a cheap one.
        let within = |tokens: f64, ceiling: f64| tokens.min(ceiling + 1.0 - cost);
        let kept = within(headroom.tokens.max(needed), ceiling);
        let suspect = if member.was_refused() { 0.25 } else { 0.0 };
        let reserve = match member.standing(cost, capacity) {
            Standing::Light => kept * suspect,
            Standing::Behind(part) => {
                let least = if member.was_refused() {
                    needed.max(kept * suspect).min(kept)
                } else {
                    0.0
                };
                least + part * (kept - 1.0 - least).max(0.0)
            }
            Standing::Front => {
                let owed = member.owed(cost) + headroom.tokens.min(0.0);
                let dearest = headroom.dearest[0].max(headroom.dearest[1]);
                kept.max(within(needed + owed, ceiling.max(dearest).min(band)))
            }
        };
        member.account.pending = member.account.pending.saturating_add(stake.cost);

        // A queue does for as many tokens as come within the wait, and a shaper has none to keep.
        match overload.wait_for(stake.priority) {
            0 => (reserve + 0.5) as u64,
            _ if quota.algorithm == Algorithm::LeakyBucket => 0,
            wait => (reserve + 0.5 - wait as f64 * rate(quota)) as u64,
        }
    }

    /// Takes in the store's answer, if it gave one. `is_admitted` is for the request as a whole.
    #[inline]
    pub(crate) fn record(
        &self,
        stake: &Stake,
        quota: &Quota,
        answer: Option<(&Outcome, bool)>,
        now: Micros,
    ) {
        let mut ledger = lock(&self.0);
        let (mut member, headroom) = ledger.open(stake).member();
        member.account.pending = member.account.pending.saturating_sub(stake.cost);
        let Some((outcome, is_admitted)) = answer else {
            return;
        };
        let cost = stake.cost as f64;
        if is_admitted {
            if member.is_contended() {
                // Another server may have used what seemed to overflow.
                if u64::from(outcome.spent) <= stake.cost {
                    let overflow = now.saturating_sub(headroom.whole_at) as f64 * rate(quota);
                    let wasted = overflow.min(headroom.withheld);
                    headroom.withheld -= wasted;
                    headroom.tokens -= wasted;
                }
                headroom.tokens += RAMP * cost;
            }
            let standing = member.standing(cost, quota.capacity() as f64);
            if standing == Standing::Light
                && now >= member.account.heavy_until
                && !member.is_alone()
            {
                let level = (headroom.light_whole_at - now as f64).max(0.0) * rate(quota) + cost;
                headroom.light_whole_at = now as f64 + level / rate(quota);
                if level >= headroom.light_peak - 0.5 {
                    (headroom.light_peak, headroom.light_peak_at) = (level, now);
                }
            }
            member.count(cost);
            member.lead(member.account.tag);
        } else if outcome.can_retry() {
            member.refuse();
            member.account.heavy_until = now + MEMORY * period(quota);
            headroom.withheld = outcome.remaining.into();
            headroom.dearest[0] = headroom.dearest[0].max(cost);
        }
        headroom.whole_at = now + outcome.whole_at.saturating_sub(outcome.now);
    }

    /// Counts `change` more, or less, for a request that was admitted.
    pub(crate) fn correct(&self, stake: &Stake, change: f64) {
        lock(&self.0).open(stake).member().0.count(change);
    }

    /// The lower the rank, the sooner the tenant's turn.
    pub(crate) fn rank(&self, stake: &Stake) -> f64 {
        lock(&self.0).open(stake).member().0.rank()
    }

    /// How much the tenant can be served before any other that is waiting.
    pub(crate) fn credit(&self, stake: &Stake) -> f64 {
        lock(&self.0).open(stake).member().0.credit()
    }
}
