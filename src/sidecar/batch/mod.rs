//! Keys and quotas that are known only at run time, decided together.
//!
//! A rule finds one key in a request. A service that answers for others, as `weir` does for Envoy, is instead
//! handed a list of keys. A batch sends such a list to a layer's store, under the layer's failure policy.

mod item;

use std::{fmt, iter::zip, sync::Arc, time::Duration};

use bytes::Bytes;
use http::Response;
use smallvec::SmallVec;

pub use self::item::{Counters, Item};
use crate::{
    Decision, Error, Handle, Reason, Refusal, Usage, algorithm,
    limiter::Reservation,
    refusal::{QuotaStatus, Statuses},
    shared::Shared,
    store::{Action, Charge, Outcome, Source, Verdict},
};

/// The answer to a list of [`Item`]s.
pub struct Batch<R> {
    shared: Arc<Shared<R>>,
    /// One for each counter.
    charges: SmallVec<[Charge; 2]>,
    verdict: Verdict,
    /// For each item, the index of its charge in `charges`.
    places: SmallVec<[usize; 4]>,
}

impl<R> Batch<R> {
    /// Applies `items` in one step. If any take is refused, none of the takes is charged.
    ///
    /// Items for the same counter and key are added up, under the smallest of their quotas. The failure
    /// policy answers after `patience`, if that is less than the store's deadline.
    ///
    /// # Errors
    ///
    /// If the store fails and its policy is [`closed`](crate::OnFailure::closed), or if two items do
    /// different things to one counter.
    pub async fn decide(
        handle: &Handle<R>,
        items: impl IntoIterator<Item = Item>,
        patience: Option<Duration>,
    ) -> Result<Self, Error> {
        let (charges, places) = item::merge(items)?;
        let shared = handle.shared.load_full();
        let answer = shared
            .backend
            .decide_within(&charges, patience)
            .resolve()
            .await;
        let mut verdict = answer.map_err(|error| error.into_error("the store failed: "))?;
        if verdict.source != Source::Open {
            zip(&charges, &mut verdict.outcomes)
                .for_each(|(charge, outcome)| judge(charge, outcome));
        }
        Ok(Batch {
            shared,
            charges,
            verdict,
            places,
        })
    }
}

/// The store only ever refuses a take. This also marks as refused a take of 0 that finds no token left,
/// and a spend that overdraws the quota.
fn judge(charge: &Charge, outcome: &mut Outcome) {
    let quota = &charge.step.quota;
    let is_over = match charge.step.action {
        Action::Take(take) => take.cost == 0 && outcome.remaining == 0 && outcome.is_allowed(),
        Action::Spend(_) => outcome.spent > outcome.limit,
        _ => false,
    };
    if is_over {
        // A bucket has its first token back well before it is full again.
        let rest = match quota.algorithm.is_bucket() {
            true => algorithm::drain_time(quota, quota.capacity().saturating_sub(1)),
            false => 0,
        };
        outcome.retry_at = outcome.whole_at.saturating_sub(rest).max(outcome.now + 1);
    }
}

impl<R> Batch<R> {
    /// Whether every item is allowed.
    pub fn is_allowed(&self) -> bool {
        self.verdict.outcomes.iter().all(Outcome::is_allowed)
    }

    /// The decision and the key's usage for each item, in order. There is no usage if the store has
    /// failed and its policy is [`open`](crate::OnFailure::open).
    pub fn answers(&self) -> impl Iterator<Item = (Decision, Option<Usage>)> {
        self.places.iter().map(|&place| {
            let (quota, outcome) = (
                self.charges[place].step.quota,
                &self.verdict.outcomes[place],
            );
            let is_counted = self.verdict.source != Source::Open;
            (
                outcome.decision(),
                is_counted.then(|| Usage::new(quota, outcome)),
            )
        })
    }

    /// The response that the layer would send, before any `on_refusal`. `None` if the batch is allowed.
    pub fn refusal(&self) -> Option<Response<Bytes>> {
        let status = |(charge, outcome): (&Charge, &Outcome)| {
            QuotaStatus::new(&charge.rule, &charge.step, outcome, false)
        };
        let statuses: Statuses = zip(&self.charges, &self.verdict.outcomes)
            .map(status)
            .collect();
        let worst = (0..statuses.len())
            .filter(|&index| !statuses[index].decision.is_allowed())
            .max_by_key(|&index| statuses[index].decision.tightness())?;
        let refusal = Refusal::new(Reason::OverLimit, statuses, worst);
        Some(self.shared.style.usual_response(None, &refusal))
    }

    /// Gives back what was taken, for a request that will not run after all.
    pub fn cancel(self) {
        let takes = zip(self.charges, self.verdict.outcomes).filter(|(it, _)| it.step.cost() > 0);
        let (charges, outcomes): (Vec<_>, Vec<_>) = takes.unzip();
        Reservation::new(&self.shared.backend).hold(charges, &outcomes);
    }
}

impl<R> fmt::Debug for Batch<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.answers()).finish()
    }
}
