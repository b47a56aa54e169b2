//! Fair shares of a cap on requests in flight.
//!
//! A tenant's usage is the places it holds, times how long it holds them. Time is measured in the
//! pool's *turnover*, which grows by 1 when as many requests have ended as were in flight. So a
//! request of average duration counts as exactly its cost.

use std::sync::Mutex;

use super::{
    ShareClaim,
    ledger::{Ledger, Page},
    pool::{Member, Standing},
};
use crate::{
    Overload,
    sync::lock,
    time::{Micros, SECOND},
};

const PERIOD: Micros = SECOND;

/// Headroom is released if it goes unused for this many periods, or for this many requests from
/// light tenants.
const REVIEW_PERIODS: u8 = 10;
const REVIEW_REQUESTS: u16 = 400;

/// One rule's shares of its cap.
#[derive(Default)]
pub(crate) struct CapShares(Mutex<Ledger<Places>>);

#[derive(Default)]
struct Places {
    turnover: f64,
    /// The places that heavy tenants must leave free for light ones. These places stand idle, so
    /// there are only as many as light tenants have been seen to need.
    headroom: u64,
    /// The fewest places that were left free after a light tenant's request, since the last review.
    least_spare: Option<u64>,
    periods: u8,
    requests: u16,
}

/// One key's cap, and how much of it is held when a request arrives.
pub(crate) struct Room<'a> {
    pub(crate) cap: u64,
    pub(crate) held: u64,
    pub(crate) overload: &'a Overload,
}

impl Places {
    fn review(&mut self) {
        self.headroom = match self.least_spare.take() {
            Some(spare) => self.headroom.saturating_sub(spare.saturating_sub(1)).max(1),
            None => 0,
        };
        (self.periods, self.requests) = (0, 0);
    }
}

impl<'a> Page<'a, Places> {
    /// The tenant's account, after adding the usage that its requests in flight have accrued so far.
    fn accrued(self) -> (Member<'a>, &'a mut Places) {
        let (mut member, places) = self.member();
        let since = std::mem::replace(&mut member.account.turnover, places.turnover);
        member.count(member.account.pending as f64 * (places.turnover - since).max(0.0));
        (member, places)
    }
}

impl CapShares {
    /// Whether the request leaves enough places for other tenants, given that `free` are open to
    /// its priority.
    ///
    /// If the rule queues requests, nothing is reserved, because the next free place goes to the
    /// tenant with the lowest rank.
    pub(crate) fn allows(
        &self,
        share: &ShareClaim,
        room: &Room<'_>,
        free: u64,
        now: Micros,
    ) -> bool {
        let mut ledger = lock(&self.0);
        let band = ledger.band(room.overload, share.priority, room.cap, (now, PERIOD));
        let page = ledger.open(share);
        let ended = page.pool.advance(now, PERIOD, page.ids);
        page.extra.periods += ended;
        let is_due = page.extra.periods >= REVIEW_PERIODS || page.extra.requests >= REVIEW_REQUESTS;
        if is_due || (ended > 1 && room.held == 0) {
            page.extra.review();
        }
        let cap = room.cap as f64;
        if (room.held == 0 && !page.pool.is_contended()) || page.pool.is_worn(cap) {
            page.pool.forgive(page.ids);
        }

        let (mut member, places) = page.accrued();
        let standing = member.standing(share.cost as f64, cap);
        let spare = free.checked_sub(share.cost);
        // Ignore a tenant that has already been refused. Otherwise any flood of newcomers would
        // keep places idle.
        if matches!(standing, Standing::Light(_)) && !member.is_alone() && !member.was_refused() {
            if places.headroom == 0 {
                places.headroom = (room.cap.isqrt() / 3).max(1);
            }
            places.headroom += share.cost.saturating_sub(free);
            places.requests += 1;
            let spare = spare.unwrap_or(0);
            places.least_spare = Some(places.least_spare.map_or(spare, |least| least.min(spare)));
        }
        places.headroom = places.headroom.min(room.cap / 2);
        // Reserve a few more places, so that a heavy tenant that is behind gets in before one that
        // sends faster.
        let lead = member.owed(share.cost as f64).min(1.0 + cap / 50.0) as u64;
        let most = places.headroom + lead;
        let reserve = match standing {
            _ if room.overload.max_wait > 0 || room.held == 0 => 0,
            Standing::Light(_) if member.was_refused() => places.headroom / 4,
            Standing::Light(_) => 0,
            Standing::Behind(part) => (part * most.saturating_sub(1) as f64).round() as u64,
            Standing::Front => most,
        };
        let allows = spare.is_some_and(|spare| spare >= reserve.min(band));
        if !allows {
            member.refuse();
        }
        allows
    }

    /// Counts a request as in flight.
    pub(crate) fn enter(&self, share: &ShareClaim) {
        let mut ledger = lock(&self.0);
        let (mut member, _) = ledger.open(share).accrued();
        member.account.pending += share.cost;
        member.lead(member.rank());
    }

    /// Counts a request as ended. `held` is how many places were in use, including this request's.
    pub(crate) fn leave(&self, share: &ShareClaim, held: u64) {
        let mut ledger = lock(&self.0);
        let page = ledger.open(share);
        page.extra.turnover += share.cost as f64 / held.max(1) as f64;
        let (member, _) = page.accrued();
        member.account.pending = member.account.pending.saturating_sub(share.cost);
    }

    /// The lower the rank, the sooner the tenant's turn.
    pub(crate) fn rank(&self, share: &ShareClaim) -> f64 {
        lock(&self.0).open(share).accrued().0.rank()
    }
}
