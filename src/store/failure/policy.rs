//! The failure policy, as the user sets it.

use std::time::Duration;

use crate::{
    Error, Quota,
    store::{Action, Step},
    time,
};

/// What to do when a store fails, or does not answer within the deadline.
///
/// After three failures in a row, requests skip the store and do not wait. One request is let
/// through every half second to find out whether the store is back.
///
/// ```
/// use std::time::Duration;
/// use tower_weir::OnFailure;
///
/// // Each of three servers allows a third of the quota while the store is down.
/// let policy = OnFailure::local_share(3)?.deadline(Duration::from_millis(50))?;
/// # Ok::<(), tower_weir::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OnFailure {
    pub(crate) fallback: Fallback,
    /// `None` uses the store's own deadline.
    pub(crate) deadline: Option<Duration>,
    nodes: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fallback {
    Local,
    Open,
    Closed,
}

impl OnFailure {
    fn new(fallback: Fallback) -> Self {
        Self {
            fallback,
            deadline: None,
            nodes: 1,
        }
    }

    /// Limit in this process's memory, with the full quota. This is the default.
    ///
    /// A quota with a period of an hour or more starts from the key's last count that this process
    /// saw, and the requests that it admits are written back when the store recovers. A shorter
    /// quota starts with nothing spent.
    pub fn local() -> Self {
        Self::new(Fallback::Local)
    }

    /// Limit in this process's memory, at the quota divided by `nodes` and rounded up. What is left of a
    /// quota of an hour or more is divided in the same way.
    ///
    /// # Errors
    ///
    /// If `nodes` is 0.
    pub fn local_share(nodes: u32) -> Result<Self, Error> {
        if nodes == 0 {
            return Err(Error::new(
                "the quota cannot be shared among 0 nodes; use 1 or more",
            ));
        }
        Ok(Self {
            nodes,
            ..Self::local()
        })
    }

    /// Admit everything.
    pub fn open() -> Self {
        Self::new(Fallback::Open)
    }

    /// Refuse everything, with 503.
    pub fn closed() -> Self {
        Self::new(Fallback::Closed)
    }

    /// How long a request waits for the store. The default is [the store's](crate::store::Store::deadline):
    /// 100 ms for Redis, and 10 seconds for SQL.
    ///
    /// Time in which this process was too busy to read an answer does not count.
    ///
    /// # Errors
    ///
    /// If the deadline is under a millisecond or over an hour.
    pub fn deadline(self, deadline: Duration) -> Result<Self, Error> {
        if !(1_000..=time::HOUR).contains(&time::span(deadline)) {
            return Err(Error::new(format!(
                "the store's deadline is {deadline:?}; use 1 ms to 1 hour"
            )));
        }
        Ok(Self {
            deadline: Some(deadline),
            ..self
        })
    }

    /// Returns this node's share of `quota`, and how much of that share counts as spent if `spent`
    /// of the full quota is. The nodes divide equally what is left, or what is overdrawn.
    pub(crate) fn share_of_count(&self, quota: &Quota, spent: u64) -> (Quota, u64) {
        let share = quota.part(1, self.nodes);
        let (whole, part) = (quota.capacity(), share.capacity());
        let spent = match whole.checked_sub(spent) {
            Some(left) => part - left.div_ceil(self.nodes.into()),
            None => part + (spent - whole) / u64::from(self.nodes),
        };
        (share, spent.min(share.most()))
    }

    /// `step` under this node's share of its quota.
    pub(crate) fn share_of(&self, step: &Step) -> Step {
        let mut share = Step {
            quota: step.quota.part(1, self.nodes),
            ..*step
        };
        let most = share.quota.capacity();
        match &mut share.action {
            Action::Take(take) => {
                take.reserve /= u64::from(self.nodes);
                // Cap the cost at the share, so that a request that fits the real quota is not told
                // that it can never fit.
                if take.cost <= step.quota.capacity() && !take.is_soft {
                    take.cost = take.cost.min(most);
                }
            }
            // The charge was capped at the share's capacity, so cap what is given back too.
            Action::Credit(cost) => *cost = (*cost).min(most),
            Action::Spend(cost) if step.quota.is_cap() => *cost = (*cost).min(most),
            Action::Refund(refund) => {
                refund.cost = refund.cost.min(most.saturating_sub(refund.kept));
            }
            _ => {}
        }
        share
    }
}

impl Default for OnFailure {
    fn default() -> Self {
        Self::local()
    }
}
