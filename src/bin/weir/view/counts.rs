//! Counts of requests, and of those that were delayed or refused.

use std::ops::AddAssign;

use serde::Serialize;
use tower_weir::RuleOutcome;

#[derive(Clone, Copy, Default, Serialize)]
pub(crate) struct Counts {
    pub(crate) requests: u64,
    pub(crate) delayed: u64,
    pub(crate) refused: u64,
}

impl Counts {
    /// The counts for one request. `outcome` is `None` if another rule refused the request.
    pub(crate) fn of(outcome: Option<RuleOutcome>) -> Self {
        let (delayed, refused) = match outcome {
            None | Some(RuleOutcome::Allowed) => (0, 0),
            Some(RuleOutcome::Delayed) => (1, 0),
            Some(_) => (0, 1),
        };
        Self {
            requests: 1,
            delayed,
            refused,
        }
    }

    pub(crate) fn hits(&self) -> u64 {
        self.delayed + self.refused
    }
}

impl AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.requests += other.requests;
        self.delayed += other.delayed;
        self.refused += other.refused;
    }
}
