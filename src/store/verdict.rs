//! A store's answer to all the charges in one call.

use smallvec::{SmallVec, smallvec};

use super::{Charge, Nearest, Outcome, StoreError, Width};
use crate::{Decision, Quota, time::NEVER};

/// The result of one atomic step, made by [`settle`](super::settle).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Verdict {
    /// One for each charge, in order.
    pub(crate) outcomes: SmallVec<[Outcome; 4]>,
    pub(crate) source: Source,
    /// For each charge that inspects: the quota that its key was counted under, or `None` if
    /// nothing still counts.
    pub(crate) counted: Vec<Option<Quota>>,
    /// Whether nothing was done, because a counter holds the state of another period. The charges
    /// must then be sent again with [all their siblings](super::Width::All).
    pub(crate) is_misplaced: bool,
}

/// Who decided.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Source {
    #[default]
    Store,
    /// The Redis store, from a lease or a remembered refusal. Redis was not called, so this says
    /// nothing about its health.
    #[cfg(feature = "redis")]
    Recalled,
    /// The memory limiter that stands in for a failed store.
    Local,
    /// No one: the store failed, and the policy is to admit.
    Open,
}

impl Verdict {
    pub(crate) fn new(outcomes: impl IntoIterator<Item = Outcome>) -> Self {
        Self {
            outcomes: outcomes.into_iter().collect(),
            ..Self::default()
        }
    }

    /// A verdict with `count` placeholder outcomes, for the caller to fill in.
    pub(crate) fn blank(count: usize) -> Self {
        Self {
            outcomes: smallvec![Outcome::default(); count],
            ..Self::default()
        }
    }

    /// The verdict on `count` charges whose states are misplaced. Every outcome is a refusal, so
    /// that no charge appears to have been made.
    pub(crate) fn misplaced(count: usize) -> Self {
        let refused = Outcome {
            retry_at: NEVER,
            ..Outcome::default()
        };
        Self {
            outcomes: smallvec![refused; count],
            is_misplaced: true,
            ..Self::default()
        }
    }

    #[cfg(feature = "redis")]
    pub(crate) fn recalled(self) -> Self {
        Self {
            source: Source::Recalled,
            ..self
        }
    }

    /// Checks that the verdict answers every one of `charges`, which were sent with siblings of
    /// that `width`.
    pub(crate) fn checked(self, charges: &[Charge], width: Width) -> Result<Self, StoreError> {
        if self.outcomes.len() != charges.len() || (self.is_misplaced && width == Width::All) {
            let advice = "the store did not settle every charge; pass one state for each";
            return Err(StoreError::new(advice).by_mistake(true));
        }
        Ok(self)
    }

    pub(crate) fn is_allowed(&self) -> bool {
        self.outcomes.iter().all(Outcome::is_allowed)
    }

    /// The decision on the request as a whole.
    pub(crate) fn decision(&self) -> Option<Decision> {
        Nearest::of(&self.outcomes, &[]).map(|nearest| nearest.decision)
    }
}
