//! What a store found.

use smallvec::{SmallVec, smallvec};

use super::{Nearest, Outcome};
use crate::{Decision, Quota};

/// The result of one atomic step, made by [`settle`](super::settle).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Verdict {
    /// One for each charge, in order.
    pub(crate) outcomes: SmallVec<[Outcome; 4]>,
    pub(crate) source: Source,
    /// One for each charge that inspects: the quota that its key was counted under, if any counts.
    pub(crate) counted: Vec<Option<Quota>>,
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

    #[cfg(feature = "redis")]
    pub(crate) fn recalled(self) -> Self {
        Self {
            source: Source::Recalled,
            ..self
        }
    }

    #[cfg(feature = "redis")]
    pub(crate) fn is_allowed(&self) -> bool {
        self.outcomes.iter().all(Outcome::is_allowed)
    }

    /// The decision on the request as a whole.
    pub(crate) fn decision(&self) -> Option<Decision> {
        Nearest::of(&self.outcomes, &[]).map(|nearest| nearest.decision)
    }
}
