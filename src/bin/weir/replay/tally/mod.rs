//! Counts over any number of requests, each in bounded memory.

mod peaks;
mod sample;
mod timeline;
mod top;
mod waits;

use std::ops::AddAssign;

use serde::Serialize;
use tower_weir::RuleOutcome;

pub(super) use self::{
    peaks::{Peaks, Trail},
    sample::{ClientId, Sample},
    timeline::Timeline,
    top::Top,
    waits::Waits,
};

/// What became of some requests.
#[derive(Clone, Copy, Default, Serialize)]
pub(super) struct Counts {
    pub(super) requests: u64,
    pub(super) delayed: u64,
    pub(super) refused: u64,
}

impl Counts {
    /// One request. `None` if another rule refused it.
    pub(super) fn of(outcome: Option<RuleOutcome>) -> Self {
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

    pub(super) fn hits(&self) -> u64 {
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

/// The rank, from 1, of the value that `permille` of `count` values do not exceed.
fn rank(count: u64, permille: u64) -> u64 {
    (count * permille).div_ceil(1_000).max(1)
}
