//! One action on one counter, as plain numbers.

use std::cmp::Reverse;

use super::{Keeper, Mark, Outcome, SIBLINGS};
use crate::{
    Quota,
    algorithm::{self, Charged, Take},
    time::Micros,
};

/// All that is needed to carry out an action within this process. It owns nothing, so a request can
/// make several for free. A [`Charge`](super::Charge) adds the names that other stores need.
///
/// The order is fixed so that no padding touches `quota`. The compiler would copy the two together through
/// a misaligned temporary, and the processor stalls on reading that back.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub(crate) struct Step {
    pub(crate) quota: Quota,
    /// Stands in for the counter and the key. Never 0.
    pub(crate) fingerprint: u64,
    /// Stands in for the key. A request waits for the quotas of one group one after another.
    pub(crate) group: u64,
    pub(crate) action: Action,
    /// Stands in for the rule.
    pub(crate) rule: u32,
    /// Which of the rule's quotas, counting from the one with the longest period.
    pub(crate) index: u8,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Action {
    /// Spend if it fits.
    Take(Take),
    /// Spend whether it fits or not.
    Spend(u64),
    /// The same, for tokens that no refund will name.
    WriteBack(u64),
    /// Give back an earlier charge, or part of one.
    Refund(Refund),
    /// Give back this much of whatever counts.
    Credit(u64),
    /// Look at the counter under whichever quota it was counted.
    Inspect,
    /// Admit nothing for this long.
    Pause(Micros),
    /// Refuse the key at once for this long, in place of any block. It is for a key's first counter,
    /// which every request asks.
    Ban(Micros),
    /// Forget the key.
    Reset,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Refund {
    pub(crate) cost: u64,
    /// The part of the charge that is not given back.
    pub(crate) kept: u64,
    pub(crate) charged: Charged,
    /// The bucket's mark when the charge was made.
    pub(crate) mark: Mark,
    pub(crate) keeper: Keeper,
    /// Whether others may have booked the slots behind, which must not be handed out twice.
    pub(crate) others_may_wait: bool,
    /// How long the rule's blocks are, to lift one that the charge caused. 0 lifts none.
    pub(crate) block: Micros,
    /// Whether the cost is then spent again, at the present time.
    pub(crate) renews: bool,
}

impl Refund {
    /// Gives back `cost` of a charge that was admitted with `outcome`.
    pub(crate) fn of(cost: u64, outcome: &Outcome) -> Self {
        Self {
            cost,
            kept: 0,
            charged: outcome.charged(),
            mark: outcome.mark,
            keeper: outcome.keeper,
            others_may_wait: false,
            block: 0,
            renews: false,
        }
    }
}

impl Step {
    /// The fingerprint of the counter number `index`. Siblings have the same high half, so in memory they
    /// lie behind the same lock, and the lowest bits are the index.
    #[inline]
    pub(super) fn fingerprint(rule_and_key: u64, index: u8) -> u64 {
        ((rule_and_key & !Self::INDEX_BITS) ^ Self::offset(index.into())).max(1)
    }

    const INDEX_BITS: u64 = SIBLINGS as u64 - 1;

    #[inline]
    fn offset(index: u64) -> u64 {
        (index as u32).wrapping_mul(0x9e37_79b9).into()
    }

    /// The fingerprint of the first of a counter's siblings.
    #[inline]
    pub(super) fn first_sibling(fingerprint: u64) -> u64 {
        fingerprint ^ Self::offset(fingerprint & Self::INDEX_BITS)
    }

    /// Stands in for the rule and the key, whichever of the rule's quotas this is.
    pub(crate) fn rule_and_key(&self) -> u64 {
        Self::first_sibling(self.fingerprint)
    }

    /// A step that inspects the key's counter number `index` under the same rule.
    pub(super) fn sibling(&self, index: u8) -> Self {
        Self {
            fingerprint: Self::fingerprint(self.rule_and_key(), index),
            index,
            quota: Quota::per_second(1),
            action: Action::Inspect,
            ..*self
        }
    }

    /// The tokens that this step spends if it is admitted.
    #[inline]
    pub(crate) fn cost(&self) -> u64 {
        match self.action {
            Action::Take(take) => take.cost.min(self.quota.most()),
            _ => 0,
        }
    }

    /// The tokens that this step spends or gives back.
    pub(crate) fn tokens(&self) -> u64 {
        match self.action {
            Action::Spend(cost) | Action::WriteBack(cost) | Action::Credit(cost) => cost,
            Action::Refund(refund) => refund.cost,
            _ => self.cost(),
        }
    }

    /// Who has the count that this step corrects.
    pub(crate) fn keeper(&self) -> Keeper {
        match self.action {
            Action::Refund(refund) => refund.keeper,
            _ => Keeper::Store,
        }
    }

    /// Whether it changes a counter without asking for room.
    #[cfg(any(
        feature = "redis",
        feature = "postgres-no-provider",
        feature = "sqlite"
    ))]
    pub(crate) fn corrects(&self) -> bool {
        !matches!(self.action, Action::Take(_) | Action::Inspect)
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

    #[inline]
    pub(crate) fn is_soft(&self) -> bool {
        self.take().is_some_and(|take| take.is_soft)
    }

    pub(crate) fn inspects(&self) -> bool {
        matches!(self.action, Action::Inspect)
    }

    /// Whether a request's step at `first` is waited for before its step at `second`.
    ///
    /// A key's quotas are passed in turn, from the longest period to the shortest. A shorter one can
    /// then only spread out what a longer one has let through, and none is booked for another's wait.
    #[inline]
    pub(crate) fn precedes(steps: &[Self], first: usize, second: usize) -> bool {
        let rank = |at: usize| (Reverse(steps[at].quota.period), at);
        steps[first].group == steps[second].group && rank(first) < rank(second)
    }

    /// Whether the step at `index` is left uncharged, because one that precedes it `waits`.
    #[inline]
    pub(crate) fn is_put_off(steps: &[Self], index: usize, waits: impl Fn(usize) -> bool) -> bool {
        (0..steps.len()).any(|other| waits(other) && Self::precedes(steps, other, index))
    }

    /// The action that gives back `cost` of a charge on this counter, which was made with `outcome`.
    pub(crate) fn refund(&self, cost: u64, outcome: &Outcome) -> Action {
        let mut refund = Refund::of(cost, outcome);
        if let Some(take) = self.take() {
            refund.others_may_wait = take.max_wait > 0;
            // A charge that was made during a block did not cause it.
            if !outcome.blocked && !take.obeys_pauses {
                refund.block = take.block;
            }
        }
        Action::Refund(refund)
    }

    /// The tokens that more requests like this one could spend, when the counter stands at `outcome`.
    pub(crate) fn usable(&self, outcome: &Outcome) -> u64 {
        let Some(take) = self.take() else {
            return outcome.remaining;
        };
        // Any request passes an idle limiter, whatever its reserve.
        let reserve = (take.reserve).min(outcome.limit.saturating_sub(take.cost));
        let mut tokens = outcome.remaining.saturating_sub(reserve);
        if take.is_shaped_by(&self.quota) {
            // A shaper accepts only those who would leave its queue within `max_wait`.
            let spare = (outcome.now + take.max_wait).checked_sub(outcome.whole_at);
            let in_time =
                |spare| algorithm::drained_in(&self.quota, spare).saturating_add(take.cost);
            tokens = tokens.min(spare.map_or(0, in_time));
        }
        tokens
    }
}
