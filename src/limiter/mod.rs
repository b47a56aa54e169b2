//! Limiting without HTTP, and what a layer has in common with that.

mod backend;
mod reservation;
mod unanswered;
mod waiters;

use std::{fmt, future::poll_fn, sync::Arc, time::Duration};

pub(crate) use self::{
    backend::Backend,
    reservation::{Held, Reservation},
    waiters::Seat,
};
use crate::{
    Clock, Decision, Error, Key, MemoryStore, OnFailure, Overload, Priority, Quota, Reason,
    Refusal,
    algorithm::Take,
    refusal::QuotaStatus,
    store::{Action, Charge, RuleId, Store},
};

/// One quota for each key, without HTTP. Clones share the counters.
///
/// In memory it answers synchronously. The `_async` forms and [`acquire`](Self::acquire) work on
/// any store.
///
/// ```
/// use tower_weir::{Limiter, Quota};
///
/// let limiter = Limiter::new(Quota::per_minute(5));
/// assert_eq!(limiter.check_n("alice", 3).remaining(), 2);
///
/// let refused = limiter.check_n("alice", 3);
/// assert!(!refused.is_allowed());
/// assert!(refused.retry_after().is_some());
/// ```
///
/// A call only answers. If its decision is not read, nothing is limited, and the compiler warns:
///
/// ```compile_fail
/// # #![deny(unused_must_use)]
/// # fn run(limiter: tower_weir::Limiter) {
/// limiter.check("alice");
/// # }
/// ```
///
/// That holds for `acquire` too, which can refuse instead of waiting:
///
/// ```compile_fail
/// # #![deny(unused_must_use)]
/// # async fn run(limiter: tower_weir::Limiter) {
/// limiter.acquire("alice", 1, std::time::Duration::from_secs(1)).await;
/// # }
/// ```
#[derive(Clone)]
pub struct Limiter<S = MemoryStore> {
    rule: Arc<RuleId>,
    quota: Quota,
    store: S,
    backend: Arc<Backend>,
}

impl Limiter {
    /// A limiter with a memory store of its own.
    pub fn new(quota: Quota) -> Self {
        Self::with_clock(quota, Clock::default())
    }

    /// A limiter with a memory store of its own, on `clock`.
    pub fn with_clock(quota: Quota, clock: impl Into<Clock>) -> Self {
        Self::with_store(quota, "", MemoryStore::with_clock(clock.into()))
    }

    /// Spends one token, if there is one now.
    #[inline(always)]
    #[must_use = "nothing is limited unless the decision is read"]
    pub fn check(&self, key: impl Into<Key>) -> Decision {
        self.check_n(key, 1)
    }

    /// Spends `cost` tokens, if they are there now. A cost of 0 only looks.
    #[inline(always)]
    #[must_use = "nothing is limited unless the decision is read"]
    pub fn check_n(&self, key: impl Into<Key>, cost: u64) -> Decision {
        self.decide(key, cost, Overload::reject(), Priority::default())
    }

    /// Books `cost` tokens, if they come within `max_wait`. Wait for [`Decision::delay`] before
    /// acting.
    #[inline]
    #[must_use = "nothing is limited unless the decision is read"]
    pub fn reserve(&self, key: impl Into<Key>, cost: u64, max_wait: Duration) -> Decision {
        self.decide(key, cost, Overload::delay(max_wait), Priority::default())
    }

    /// The general form, which can also shed by priority.
    #[inline(always)]
    #[must_use = "nothing is limited unless the decision is read"]
    pub fn decide(
        &self,
        key: impl Into<Key>,
        cost: u64,
        overload: Overload,
        priority: Priority,
    ) -> Decision {
        let key = key.into().fingerprint();
        let step = || {
            let take = Take::new(cost, &self.quota, &overload, priority);
            self.rule.step(key, 0, self.quota, Action::Take(take))
        };
        self.store.decide_one(step).decision()
    }
}

impl<S: Store + Clone> Limiter<S> {
    /// A limiter on `store`. Limiters that name the same namespace there share their counters.
    pub fn with_store(quota: Quota, namespace: &str, store: S) -> Self {
        let backend = Backend::new(store.clone());
        backend.review(&quota);
        Quota::review([&quota]);
        Self {
            rule: RuleId::new(namespace, RuleId::DEFAULT_NAME),
            quota,
            store,
            backend,
        }
    }

    /// A limiter on the same counters under another quota, such as a client's new tier.
    ///
    /// What a key has spent stays spent, and the new quota applies at once.
    #[must_use]
    pub fn with_quota(&self, quota: Quota) -> Self {
        Self {
            quota,
            ..self.clone()
        }
    }

    /// Sets what happens when the store fails. Under [`OnFailure::closed`], the decision is a
    /// refusal with a [`limit`](Decision::limit) of 0.
    #[must_use]
    pub fn on_failure(mut self, policy: OnFailure) -> Self {
        self.backend = self.backend.with(|it| it.on_failure = policy);
        self
    }

    /// [`check`](Limiter::check) on any store.
    #[must_use = "nothing is limited unless the decision is read"]
    pub async fn check_async(&self, key: impl Into<Key>) -> Decision {
        self.check_n_async(key, 1).await
    }

    /// [`check_n`](Limiter::check_n) on any store.
    #[must_use = "nothing is limited unless the decision is read"]
    pub async fn check_n_async(&self, key: impl Into<Key>, cost: u64) -> Decision {
        self.decide_async(key, cost, Overload::reject(), Priority::default())
            .await
    }

    /// [`reserve`](Limiter::reserve) on any store.
    #[must_use = "nothing is limited unless the decision is read"]
    pub async fn reserve_async(
        &self,
        key: impl Into<Key>,
        cost: u64,
        max_wait: Duration,
    ) -> Decision {
        self.decide_async(key, cost, Overload::delay(max_wait), Priority::default())
            .await
    }

    /// [`decide`](Limiter::decide) on any store.
    #[must_use = "nothing is limited unless the decision is read"]
    pub async fn decide_async(
        &self,
        key: impl Into<Key>,
        cost: u64,
        overload: Overload,
        priority: Priority,
    ) -> Decision {
        let charge = self.charge(key.into(), cost, &overload, priority);
        let answer = self.backend.decide(&[charge]);
        answer
            .resolve()
            .await
            .ok()
            .and_then(|verdict| verdict.decision())
            .unwrap_or(Decision::TRY_SOON)
    }

    /// Spends one token, or gives the [`Refusal`] that a handler can return as its response.
    ///
    /// ```
    /// use axum::extract::{Path, State};
    /// use tower_weir::{Limiter, Refusal};
    ///
    /// async fn export(State(limiter): State<Limiter>, Path(user): Path<u64>) -> Result<String, Refusal> {
    ///     let decision = limiter.require(user).await?;
    ///     Ok(format!("{} exports left", decision.remaining()))
    /// }
    /// ```
    ///
    /// # Errors
    ///
    /// With [`Reason::OverLimit`] if the quota is used up, or with [`Reason::StoreUnavailable`] if the
    /// store failed and the policy is [`closed`](OnFailure::closed).
    pub async fn require(&self, key: impl Into<Key>) -> Result<Decision, Refusal> {
        self.require_n(key, 1).await
    }

    /// [`require`](Self::require) for `cost` tokens.
    ///
    /// # Errors
    ///
    /// As for [`require`](Self::require).
    pub async fn require_n(&self, key: impl Into<Key>, cost: u64) -> Result<Decision, Refusal> {
        let charge = self.charge(key.into(), cost, &Overload::reject(), Priority::default());
        let step = charge.step;
        let verdict = self.backend.decide(&[charge]).resolve().await;
        let Some(outcome) = verdict.ok().and_then(|it| it.outcomes.first().copied()) else {
            return Err(Refusal::bare(&self.rule, Reason::StoreUnavailable, true));
        };
        if outcome.is_allowed() {
            return Ok(outcome.decision());
        }
        let status = QuotaStatus::new(&self.rule, &step, &outcome, false);
        Err(Refusal::new(Reason::OverLimit, [status].into(), 0))
    }

    /// Spends `cost` tokens whether or not they are there, for work that is already done. Says where
    /// the key then stands.
    ///
    /// # Errors
    ///
    /// If the store fails. The cost is not queued, and a call that missed its deadline may still run.
    pub async fn spend(&self, key: impl Into<Key>, cost: u64) -> Result<Decision, Error> {
        self.administer(key.into(), Action::Spend(cost)).await
    }

    /// Gives back up to `cost` of the tokens that count now, and says where the key then stands.
    ///
    /// It does not know which charge it undoes. To correct one request's charge, which may lie in a
    /// window that has ended, use a layer's [`Receipt`](crate::Receipt).
    ///
    /// # Errors
    ///
    /// As for [`spend`](Self::spend).
    pub async fn refund(&self, key: impl Into<Key>, cost: u64) -> Result<Decision, Error> {
        self.administer(key.into(), Action::Credit(cost)).await
    }

    /// Forgets what `key` has spent.
    ///
    /// # Errors
    ///
    /// If the store fails.
    pub async fn reset(&self, key: impl Into<Key>) -> Result<(), Error> {
        self.administer(key.into(), Action::Reset).await.map(drop)
    }

    /// Waits until the store has the slots that dropped calls gave back, and what was served during an
    /// outage. It also gives leased tokens back. Call it before `main` returns.
    ///
    /// # Errors
    ///
    /// As for [`Handle::flush`](crate::Handle::flush).
    pub async fn flush(&self) -> Result<(), Error> {
        self.backend.flush().await
    }

    async fn administer(&self, key: Key, action: Action) -> Result<Decision, Error> {
        let charge = Charge::new(&self.rule, key, 0, self.quota, action);
        let verdict = self.backend.administer(&[charge]).await?;
        Ok(verdict.decision().unwrap_or(Decision::TRY_SOON))
    }

    /// Books `cost` tokens and waits for them. If they would not come within `max_wait`, or too
    /// many calls are waiting already, it refuses at once.
    ///
    /// Dropping the future gives the slot back whenever that cannot break the limit.
    #[must_use = "nothing is limited unless the decision is read"]
    pub async fn acquire(&self, key: impl Into<Key>, cost: u64, max_wait: Duration) -> Decision {
        let overload = Overload::delay(max_wait);
        let mut charge = self.charge(key.into(), cost, &overload, Priority::default());
        let mut reservation = Reservation::new(&self.backend);
        if !(reservation.may_book() || reservation.find_seat(&charge.step))
            && let Action::Take(take) = &mut charge.step.action
        {
            take.forbid_waiting();
        }
        let charges = vec![charge];
        let answer = self.backend.decide(&charges);
        reservation.expect(charges, answer.into_future());
        let answer = poll_fn(|cx| reservation.poll_answer(cx)).await;
        let decision = (answer.ok().and_then(|it| it.decision())).unwrap_or(Decision::TRY_SOON);
        if decision.delay > 0 {
            self.backend.clock.timer(decision.delay).await;
        }
        reservation.keep();
        Decision {
            reset_after: decision.reset_after.saturating_sub(decision.delay),
            ..decision
        }
    }

    fn charge(&self, key: Key, cost: u64, overload: &Overload, priority: Priority) -> Charge {
        let take = Take::new(cost, &self.quota, overload, priority);
        Charge::new(&self.rule, key, 0, self.quota, Action::Take(take))
    }
}

impl<S> fmt::Debug for Limiter<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Limiter")
            .field("quota", &self.quota)
            .finish_non_exhaustive()
    }
}
