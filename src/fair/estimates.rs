//! Charging less up front to a tenant whose estimates have proved too high.
//!
//! A bucket refunds only the part of a charge that has not drained. So while slow requests run, estimates
//! that are too high use up tokens that never come back, and all the bucket's tenants lose them.

use std::sync::Mutex;

use super::{Tenant, recent::Recent};
use crate::sync::lock;

/// The smallest fraction of an estimate that is charged. This bounds how much a tenant can get
/// admitted by first sending a few cheap requests.
const LEAST: f32 = 1.0 / 12.0;

/// One rule's record of estimates and true costs.
#[derive(Default)]
pub(crate) struct Estimates(Mutex<Records>);

#[derive(Default)]
struct Records {
    tenants: Recent<Record>,
    /// The record over all tenants, which is used for a tenant that has none of its own.
    everyone: Record,
}

/// Decaying sums, which cover about the last ten requests.
#[derive(Clone, Copy, Default)]
struct Record {
    estimated: f32,
    actual: f32,
}

impl Record {
    fn add(&mut self, estimate: u64, actual: u64) {
        self.estimated = 0.9 * self.estimated + estimate as f32;
        self.actual = 0.9 * self.actual + actual as f32;
    }
}

impl Estimates {
    /// What to charge up front: between 1 and `estimate`. `estimate` must not be 0.
    pub(crate) fn expected(&self, tenant: Tenant, estimate: u64) -> u64 {
        let records = &mut *lock(&self.0);
        let known = [*records.tenants.get(tenant.fingerprint), records.everyone];
        match known.into_iter().find(|it| it.estimated > 0.0) {
            Some(it) if it.actual < it.estimated => {
                ((estimate as f64 * f64::from((it.actual / it.estimated).max(LEAST))) as u64)
                    .clamp(1, estimate)
            }
            _ => estimate,
        }
    }

    /// Records a request's true cost. A request that was refunded in full, as after an error, is
    /// ignored, because it says nothing about what the next one will cost.
    pub(crate) fn record(&self, tenant: Tenant, estimate: u64, actual: u64) {
        if actual == 0 {
            return;
        }
        let records = &mut *lock(&self.0);
        records
            .tenants
            .get(tenant.fingerprint)
            .add(estimate, actual);
        records.everyone.add(estimate, actual);
    }
}
