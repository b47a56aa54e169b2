//! The tenants of one limit, and where each stands among the others.
//!
//! A tenant's *tag* is what it has been served, over its weight, and the *front* is the highest tag.
//! The distance between them is the tenant's credit. Credit is bounded, so idleness earns a burst and
//! no more, and a newcomer is a tenant that has been idle.
//!
//! Nothing here visits the other tenants. What must be known of them is kept as sums.

use crate::time::Micros;

/// A tenant can have credit for at least this many requests. At random arrivals, one that sends 90% of
/// its share then runs out on fewer than one in a hundred.
const DEPTH: f64 = 24.0;

/// The same for a tenant that has been refused, which needs only enough to be told from the front.
const REFUSED_DEPTH: f64 = 8.0;

/// Tags start again at this many times the capacity, before floats grow too coarse to count a token.
const MAX_FRONT: f64 = 1e7;

#[derive(Clone, Default)]
pub(super) struct Pool {
    /// A tag from another era counts as 0.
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
    /// Of tag times weight.
    refused_service: f64,
}

#[derive(Clone, Default)]
pub(super) struct Account {
    era: u64,
    pub(super) tag: f64,
    /// The cost that the store has been asked for, or that is in flight. The tag does not count it.
    pub(super) pending: u64,
    weight: f64,
    /// Each is the id of a census.
    seen_in: u64,
    refused_in: u64,
    /// Under a quota: until when it counts as heavy, even at the start of a burst.
    pub(super) heavy_until: Micros,
    /// Under a cap: the pool's turnover, when the tag last counted what is in flight.
    pub(super) turnover: f64,
}

/// Where a request would put its tenant.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Standing {
    /// It has had little, and can have this much before that changes.
    Light(f64),
    /// Between light and the front, on a scale of 0 to 1.
    Behind(f64),
    /// Ahead of all others.
    Front,
}

/// Names for eras and censuses. None is 0, or is used twice, so a forgotten pool has no members.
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

    /// Puts every tenant level.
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

    /// Takes the tenant out of the sums until the result is dropped.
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

/// One tenant, beside sums over all the others.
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

    /// Of all the tenants that have been seen lately, itself included.
    pub(super) fn total_weight(&self) -> f64 {
        self.account.weight + self.pool.sum(|census| census.seen_weight)
    }

    pub(super) fn was_refused(&self) -> bool {
        (self.pool.censuses.iter()).any(|census| census.id == self.account.refused_in)
    }

    pub(super) fn is_contended(&self) -> bool {
        self.was_refused() || self.pool.is_contended()
    }

    /// The tag once what is pending has been served.
    pub(super) fn rank(&self) -> f64 {
        self.account.tag + self.account.pending as f64 / self.account.weight
    }

    /// How much the tenant could be served before it reached the front.
    pub(super) fn credit(&self) -> f64 {
        (self.pool.front - self.rank()).max(0.0) * self.account.weight
    }

    /// Also takes away credit beyond the bound, which depends on `cost`.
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

        // From here on, in the tenant's own tokens.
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

    /// What the tenants that have been refused lately would need to draw level with the front, once
    /// this one has been served `cost`.
    pub(super) fn owed(&self, cost: f64) -> f64 {
        let front = (self.pool.front).max(self.rank() + cost / self.account.weight);
        let level = front * self.pool.sum(|census| census.refused_weight);
        (level - self.pool.sum(|census| census.refused_service)).max(0.0)
    }

    /// Adds `cost`, which may be below 0, to what the tenant has been served.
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
