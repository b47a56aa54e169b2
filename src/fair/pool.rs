//! The tenants of one limit, and where each stands among the others.
//!
//! A tenant's *tag* is its usage divided by its weight, and the *front* is the highest tag. The
//! distance from a tenant's tag to the front is its credit. Credit is bounded, so being idle earns
//! only one burst. A newcomer is treated as a tenant that has been idle.
//!
//! No operation iterates over the other tenants. What must be known about them is kept as running sums.

use crate::time::Micros;

/// A tenant can build up credit for at least this many requests. With random arrivals, a tenant
/// that sends 90% of its share then runs out of credit on fewer than one request in a hundred.
const DEPTH: f64 = 24.0;

/// The same bound for a tenant that has been refused. It needs only enough credit to distinguish it
/// from a tenant at the front.
const REFUSED_DEPTH: f64 = 8.0;

/// Tags are reset when the front passes this many times the capacity, before floats grow too coarse
/// to count one token.
const MAX_FRONT: f64 = 1e7;

#[derive(Clone, Default)]
pub(super) struct Pool {
    /// Changes each time the tags are reset. An account's tag from another era counts as 0.
    era: u64,
    front: f64,
    /// This period's census, and the last one's.
    censuses: [Census; 2],
    period_ends: Micros,
}

/// Sums over the tenants that were last seen, or last refused, in one period.
#[derive(Clone, Copy, Default)]
struct Census {
    id: u64,
    seen_weight: f64,
    refused_weight: f64,
    /// The sum of tag times weight, over the refused tenants.
    refused_service: f64,
}

#[derive(Clone, Default)]
pub(super) struct Account {
    era: u64,
    pub(super) tag: f64,
    /// The cost of requests that await the store's answer, or are in flight. The tag does not include it.
    pub(super) pending: u64,
    weight: f64,
    /// The ids of the censuses in which the tenant was last seen and last refused.
    seen_in: u64,
    refused_in: u64,
    /// Under a quota: the time until which the tenant counts as heavy, even at the start of a burst.
    pub(super) heavy_until: Micros,
    /// Under a cap: the pool's turnover when the tag was last updated for the requests in flight.
    pub(super) turnover: f64,
}

/// Where a tenant would stand among the others if its request were served.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Standing {
    /// The tenant has used little. It can use this much more and still be light.
    Light(f64),
    /// The tenant is between light (0) and the front (1).
    Behind(f64),
    /// The tenant is ahead of all others.
    Front,
}

/// Generates ids for eras and censuses. An id is never 0 and never reused, so when a pool is
/// forgotten and made again, no old account matches it.
#[derive(Default)]
pub(super) struct Ids(u64);

impl Ids {
    fn next(&mut self) -> u64 {
        self.0 += 1;
        self.0
    }
}

impl Pool {
    /// Starts a new census if one is due. Returns how many periods have ended, up to 2.
    #[inline]
    pub(super) fn advance(&mut self, now: Micros, period: Micros, ids: &mut Ids) -> u8 {
        if now < self.period_ends {
            return 0;
        }
        let is_next = self.era != 0 && now - self.period_ends < period;
        let ended = if is_next { 1 } else { 2 };
        for _ in 0..ended {
            let fresh = Census {
                id: ids.next(),
                ..Census::default()
            };
            self.censuses = [fresh, self.censuses[0]];
        }
        self.period_ends = if is_next { self.period_ends } else { now } + period;
        if self.era == 0 {
            self.forgive(ids);
        }
        ended
    }

    /// Resets every tenant's tag to 0, by starting a new era.
    pub(super) fn forgive(&mut self, ids: &mut Ids) {
        (self.era, self.front) = (ids.next(), 0.0);
        for census in &mut self.censuses {
            census.refused_service = 0.0;
        }
    }

    pub(super) fn is_worn(&self, capacity: f64) -> bool {
        self.front > MAX_FRONT * capacity
    }

    /// Whether a tenant has been refused lately.
    pub(super) fn is_contended(&self) -> bool {
        self.sum(|census| census.refused_weight) > 0.0
    }

    #[inline]
    fn sum(&self, of: impl Fn(&Census) -> f64) -> f64 {
        (of(&self.censuses[0]) + of(&self.censuses[1])).max(0.0)
    }

    /// Takes the tenant out of the pool's sums. Dropping the result adds it back.
    #[inline]
    pub(super) fn member<'a>(&'a mut self, account: &'a mut Account, weight: u32) -> Member<'a> {
        if account.era != self.era {
            (account.era, account.tag) = (self.era, 0.0);
        }
        self.count(account, -1.0);
        account.weight = weight.into();
        account.seen_in = self.censuses[0].id;
        Member {
            pool: self,
            account,
        }
    }

    #[inline]
    fn count(&mut self, account: &Account, sign: f64) {
        let weight = sign * account.weight;
        for census in &mut self.censuses {
            if census.id == account.seen_in {
                census.seen_weight += weight;
            }
            if census.id == account.refused_in {
                census.refused_weight += weight;
                census.refused_service += weight * account.tag;
            }
        }
    }
}

/// One tenant's account, and its pool, whose sums cover only the other tenants while this exists.
pub(super) struct Member<'a> {
    pool: &'a mut Pool,
    pub(super) account: &'a mut Account,
}

impl Member<'_> {
    /// Runs `trial` on a copy of the tenant and its pool.
    #[inline]
    pub(super) fn suppose<T>(&self, trial: impl FnOnce(&mut Member<'_>) -> T) -> T {
        trial(&mut Member {
            pool: &mut self.pool.clone(),
            account: &mut self.account.clone(),
        })
    }

    pub(super) fn is_alone(&self) -> bool {
        self.pool.sum(|census| census.seen_weight) == 0.0
    }

    /// The total weight of the tenants that have been seen lately, including this one.
    pub(super) fn total_weight(&self) -> f64 {
        self.account.weight + self.pool.sum(|census| census.seen_weight)
    }

    pub(super) fn was_refused(&self) -> bool {
        (self.pool.censuses.iter()).any(|census| census.id == self.account.refused_in)
    }

    pub(super) fn is_contended(&self) -> bool {
        self.was_refused() || self.pool.is_contended()
    }

    /// What the tenant's tag will be once its pending cost is counted.
    pub(super) fn rank(&self) -> f64 {
        self.account.tag + self.account.pending as f64 / self.account.weight
    }

    /// How much more the tenant could use before it reached the front.
    pub(super) fn credit(&self) -> f64 {
        (self.pool.front - self.rank()).max(0.0) * self.account.weight
    }

    /// Where a request of `cost` would put the tenant. This also trims the tenant's credit to its
    /// bound, which depends on `cost`.
    #[inline]
    pub(super) fn standing(&mut self, cost: f64, capacity: f64) -> Standing {
        let (weight, front) = (self.account.weight, self.pool.front);
        let refused = self.pool.sum(|census| census.refused_weight);
        let share_among = |others: f64| capacity * weight / (others + weight);
        let (requests, shares) = if self.was_refused() {
            (REFUSED_DEPTH, 3.0)
        } else {
            (DEPTH, 2.0)
        };
        let depth = (requests * cost).min(requests + 2.0 * capacity);
        let depth = depth.max(shares * share_among(refused)).min(front * weight);
        self.account.tag = self.account.tag.max(front - depth / weight);

        // From here on, amounts are in tokens (tag times weight).
        let reached = self.account.tag * weight + self.account.pending as f64;
        let had = reached - (front * weight - depth);
        let light = share_among(self.pool.sum(|census| census.seen_weight)).max(depth / 4.0);
        if had + cost <= light || had < 0.5 {
            Standing::Light(cost.max(light - had))
        } else if had + cost <= depth + 1e-3 {
            Standing::Behind(((had + cost - light) / (depth - light)).min(1.0))
        } else {
            Standing::Front
        }
    }

    /// How much the recently refused tenants would need in total to catch up with the front, after
    /// this tenant is served `cost`.
    pub(super) fn owed(&self, cost: f64) -> f64 {
        let front = (self.pool.front).max(self.rank() + cost / self.account.weight);
        let level = front * self.pool.sum(|census| census.refused_weight);
        (level - self.pool.sum(|census| census.refused_service)).max(0.0)
    }

    /// Adds `cost`, which may be negative, to the tenant's usage.
    #[inline]
    pub(super) fn count(&mut self, cost: f64) {
        self.account.tag = (self.account.tag + cost / self.account.weight).max(0.0);
    }

    /// Moves the front up to `tag`, for a request that was admitted.
    #[inline]
    pub(super) fn lead(&mut self, tag: f64) {
        self.pool.front = self.pool.front.max(tag);
    }

    pub(super) fn refuse(&mut self) {
        self.account.refused_in = self.pool.censuses[0].id;
    }
}

impl Drop for Member<'_> {
    #[inline]
    fn drop(&mut self) {
        self.pool.count(self.account, 1.0);
    }
}
