//! One action on one counter, as plain numbers.

use super::{Mark, Outcome};
use crate::{
    Quota,
    algorithm::{Charged, Take},
    time::Micros,
};

/// All that is needed to carry out an action within this process. It owns nothing, so a request can
/// make several for free. A [`Charge`](super::Charge) adds the names that other stores need.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Step {
    /// Stands in for the counter and the key. Never 0.
    pub(crate) fingerprint: u64,
    /// The same for two steps if every request that is charged on one is charged on the other. Only
    /// then may a wait for one book the other in the future, as no one else is held up by that.
    pub(crate) group: u64,
    /// Which of the rule's quotas, counting from the one with the longest period.
    pub(crate) index: u8,
    pub(crate) quota: Quota,
    pub(crate) action: Action,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Action {
    /// Spend if it fits.
    Take(Take),
    /// Spend whether it fits or not.
    Spend(u32),
    /// Give back an earlier charge, or part of one.
    Refund(Refund),
    /// Give back this much of whatever counts.
    Credit(u32),
    /// Look at the counter under whichever quota it was counted.
    Inspect,
    /// Admit nothing for this long.
    Pause(Micros),
    /// Forget the key.
    Reset,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Refund {
    pub(crate) cost: u32,
    pub(crate) charged: Charged,
    /// The bucket's mark when the charge was made.
    pub(crate) mark: Mark,
    /// Whether others may have booked the slots behind, which must not be handed out twice.
    pub(crate) others_may_wait: bool,
    /// How long the rule's blocks are, to lift one that the charge caused. 0 lifts none.
    pub(crate) block: Micros,
}

impl Refund {
    /// Gives back `cost` of a charge that was admitted with `outcome`.
    pub(crate) fn of(cost: u32, outcome: &Outcome) -> Self {
        Self {
            cost,
            charged: Charged {
                at: outcome.at,
                whole_at: outcome.whole_at,
            },
            mark: outcome.mark,
            others_may_wait: false,
            block: 0,
        }
    }
}

impl Step {
    /// What is mixed into a fingerprint for a rule's quota number `index`. It leaves the high half
    /// alone, so in memory a key's quotas lie behind the same lock.
    #[inline]
    pub(super) fn offset(index: u8) -> u64 {
        u32::from(index).wrapping_mul(0x9e37_79b9).into()
    }

    /// Stands in for the rule and the key, whichever of the rule's quotas this is.
    pub(crate) fn rule_and_key(&self) -> u64 {
        self.fingerprint ^ Self::offset(self.index)
    }

    /// The tokens that this step spends if it is admitted.
    #[inline]
    pub(crate) fn cost(&self) -> u32 {
        match self.action {
            Action::Take(take) => take.cost.try_into().unwrap_or(u32::MAX),
            _ => 0,
        }
    }

    pub(crate) fn only_looks(&self) -> bool {
        matches!(
            self.action,
            Action::Take(Take { cost: 0, .. }) | Action::Inspect
        )
    }

    #[inline]
    pub(crate) fn take(&self) -> Option<&Take> {
        match &self.action {
            Action::Take(take) => Some(take),
            _ => None,
        }
    }

    pub(crate) fn inspects(&self) -> bool {
        matches!(self.action, Action::Inspect)
    }

    /// The action that gives back this step, which was admitted with `outcome` but will not run.
    pub(crate) fn cancellation(&self, outcome: &Outcome) -> Action {
        Action::Refund(Refund {
            others_may_wait: true,
            ..Refund::of(self.cost(), outcome)
        })
    }
}
