//! What a rule keeps in this process, and hands on to the rule that replaces it.

use std::sync::{Arc, atomic::AtomicU64};

use super::Options;
use crate::{
    InFlight,
    fair::{Estimates, QuotaShares},
    in_flight::Occupancy,
    time::Micros,
};

#[derive(Clone, Default)]
pub(crate) struct Local {
    /// Unless the cap is shared.
    pub(crate) cap: Option<Arc<Occupancy>>,
    /// For a shared cap. Each key has one place here, which is the turn to ask the store again.
    pub(crate) line: Option<Arc<Occupancy>>,
    /// What this process holds of a shared cap. Relaxed: it is only shown.
    pub(crate) shared_places: Arc<AtomicU64>,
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
        let Self {
            cap,
            line,
            shared_places,
            fair,
        } = previous.cloned().unwrap_or_default();
        let occupancy = |max, previous: Option<Arc<_>>| {
            Arc::new(Occupancy::new(&options.name, max, previous.as_deref()))
        };
        match &options.in_flight {
            Some(max) if max.is_shared => Self {
                line: Some(occupancy(&InFlight::max(1), line)),
                shared_places,
                ..Self::default()
            },
            Some(max) => Self {
                cap: Some(occupancy(max, cap)),
                ..Self::default()
            },
            None => Self {
                fair: options.is_fair.then(|| fair.unwrap_or_else(Fair::new)),
                ..Self::default()
            },
        }
    }
}
