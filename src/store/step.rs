//! One action on one counter, as plain numbers.

use super::Outcome;
use crate::{
    Quota,
    algorithm::{Receipt, Take},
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
    /// Give back a charge for a request that ran.
    Refund(u32, Receipt),
    /// Give back a slot for a request that will not run.
    Cancel(u32, Receipt),
    /// Admit nothing for this long.
    Pause(Micros),
    /// Forget the key.
    Reset,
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

    /// A count of 0 refuses even a look.
    pub(crate) fn only_looks(&self) -> bool {
        matches!(self.action, Action::Take(Take { cost: 0, .. })) && self.quota.capacity() > 0
    }

    /// The action that gives back this step, which was admitted with `outcome` but will not run.
    pub(crate) fn cancellation(&self, outcome: &Outcome) -> Action {
        Action::Cancel(self.cost(), outcome.receipt())
    }
}
