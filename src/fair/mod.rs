//! Fair shares of one limit, implemented as a reserve that depends on which tenant is asking.
//!
//! The store knows nothing of tenants. It gets an ordinary take, with a reserve that grows with the
//! tenant's recent usage. So the tenants that have used least are served first, which in the long
//! run gives max-min fairness, and the limit holds whatever this module decides.
//!
//! `ledger` keeps the accounts. `quota` and `cap` each turn a tenant's standing into a reserve.
//! They differ because reserved tokens cost nothing while the bucket is not full, whereas reserved
//! places stand idle. `debt` and `estimates` keep shares fair when true costs are known late.

mod cap;
mod debt;
mod estimates;
mod ledger;
mod pool;
mod quota;
mod recent;

use std::num::NonZeroU32;

pub(crate) use self::{
    cap::{CapShares, Room},
    estimates::Estimates,
    quota::QuotaShares,
};
use crate::{Key, Priority};

/// One of the clients that share a limit.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tenant {
    fingerprint: u64,
    weight: NonZeroU32,
}

impl Tenant {
    pub(crate) fn new(key: &Key, weight: u32) -> Self {
        Self {
            fingerprint: key.fingerprint(),
            weight: NonZeroU32::new(weight).unwrap_or(NonZeroU32::MIN),
        }
    }

    pub(crate) fn weight(&self) -> u32 {
        self.weight.get()
    }
}

/// What one request asks of a tenant's share.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ShareClaim {
    /// The fingerprint of what is shared: a counter, or a key under a cap.
    pub(crate) limit: u64,
    /// Tenants are compared only with others of the same priority.
    pub(crate) priority: Priority,
    pub(crate) tenant: Tenant,
    pub(crate) cost: u64,
}

impl ShareClaim {
    fn pool(&self) -> u64 {
        self.limit ^ (self.priority as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }

    /// A hash that identifies the limit, the priority and the tenant.
    pub(crate) fn account(&self) -> u64 {
        self.pool().rotate_left(32) ^ self.tenant.fingerprint
    }
}
