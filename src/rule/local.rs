//! What a rule keeps in this process, and hands on to the rule that replaces it.

use std::sync::Arc;

use super::Options;
use crate::{
    fair::{Estimates, QuotaShares},
    in_flight::Occupancy,
    time::Micros,
};

#[derive(Clone, Default)]
pub(crate) struct Local {
    pub(crate) cap: Option<Arc<Occupancy>>,
    pub(crate) fair: Option<Fair>,
}

/// The tenants of a rule's quotas.
#[derive(Clone)]
pub(crate) struct Fair {
    pub(crate) shares: Arc<QuotaShares>,
    pub(crate) estimates: Arc<Estimates>,
    /// A booked slot cannot be moved, so delayed requests take turns to book. A turn is a place under
    /// this cap, which counts the microseconds that the request's tokens take to come.
    pub(crate) turns: Arc<Occupancy>,
}

impl Fair {
    /// How far ahead slots are booked. It covers a timer's lateness and a call to the store.
    pub(crate) const LOOKAHEAD: Micros = 5_000;

    fn new() -> Self {
        let shares = Arc::<QuotaShares>::default();
        let turns = Occupancy::ranked_by(shares.clone(), Self::LOOKAHEAD as u32);
        Self {
            shares,
            estimates: Arc::default(),
            turns: Arc::new(turns),
        }
    }
}

impl Local {
    pub(super) fn new(options: &Options, previous: Option<&Self>) -> Self {
        let Self { cap, fair } = previous.cloned().unwrap_or_default();
        let occupancy = |max| Arc::new(Occupancy::new(&options.name, max, cap.as_deref()));
        let cap = options.in_flight.as_ref().map(occupancy);
        let is_fair = options.is_fair && cap.is_none();
        Self {
            fair: is_fair.then(|| fair.unwrap_or_else(Fair::new)),
            cap,
        }
    }
}
