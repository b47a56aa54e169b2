//! What a store found.

use smallvec::{SmallVec, smallvec};

use super::{Charge, Nearest, Outcome, StoreError, Width};
use crate::{Decision, Quota, time::NEVER};

/// The result of one atomic step, made by [`settle`](super::settle).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Verdict {
    /// One for each charge, in order.
    pub(crate) outcomes: SmallVec<[Outcome; 4]>,
    pub(crate) source: Source,
    /// One for each charge that inspects: the quota that its key was counted under, if any counts.
    pub(crate) counted: Vec<Option<Quota>>,
    /// Whether nothing was done, because a counter holds another period. The charges must then be sent
    /// again with [all their siblings](super::Width::All).
    pub(crate) is_misplaced: bool,
}

/// Who decided.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Source {
    #[default]
    Store,
    /// The store, from a lease or a refusal that it remembers. That says nothing of its health.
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

    /// Room for `count` outcomes.
    pub(crate) fn blank(count: usize) -> Self {
        Self {
            outcomes: smallvec![Outcome::default(); count],
            ..Self::default()
        }
    }

    /// For `count` charges, none of which reads as made.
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

    /// An error unless it answers each of `charges`, which were sent with siblings of that `width`.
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
