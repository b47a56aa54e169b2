//! One rule's pools and accounts.

use super::{
    ShareClaim,
    pool::{Account, Ids, Member, Pool},
    recent::Recent,
};
use crate::{Overload, Priority, time::Micros};

/// Each pool has an `Extra`: the state that a quota or a cap needs to work out its reserves.
#[derive(Default)]
pub(super) struct Ledger<Extra> {
    pools: Recent<(Pool, Extra)>,
    accounts: Recent<Account>,
    ids: Ids,
    /// For each priority, the time until which it counts as recently seen.
    present_until: [Micros; 4],
}

/// One pool, and the account of the tenant that is making the request.
pub(super) struct Page<'a, Extra> {
    pub(super) pool: &'a mut Pool,
    pub(super) extra: &'a mut Extra,
    pub(super) ids: &'a mut Ids,
    account: &'a mut Account,
    weight: u32,
}

impl<Extra: Default> Ledger<Extra> {
    #[inline(always)]
    pub(super) fn open(&mut self, share: &ShareClaim) -> Page<'_, Extra> {
        let (pool, extra) = self.pools.get(share.pool());
        Page {
            pool,
            extra,
            ids: &mut self.ids,
            account: self.accounts.get(share.account()),
            weight: share.tenant.weight(),
        }
    }

    /// The most that fairness may add to the reserve of `priority`. The total must stay below the
    /// reserve of any lower priority seen in the last two periods.
    #[inline]
    pub(super) fn band(
        &mut self,
        overload: &Overload,
        priority: Priority,
        capacity: u64,
        (now, period): (Micros, Micros),
    ) -> u64 {
        if !overload.sheds() {
            return capacity;
        }
        self.present_until[priority as usize] = now + 2 * period;
        let own = overload.reserve_for(priority, capacity);
        (Priority::ALL.into_iter())
            .filter(|&other| self.present_until[other as usize] > now)
            .filter_map(|other| overload.reserve_for(other, capacity).checked_sub(own + 1))
            .fold(capacity - own, u64::min)
    }
}

impl<'a, Extra> Page<'a, Extra> {
    #[inline]
    pub(super) fn member(self) -> (Member<'a>, &'a mut Extra) {
        (self.pool.member(self.account, self.weight), self.extra)
    }
}
