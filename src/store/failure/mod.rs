//! What happens when a store is slow or gone.

mod breaker;
pub(super) mod deadline;
mod policy;

use std::{
    any::Any,
    sync::{Arc, OnceLock},
    time::Instant,
};

pub use self::policy::OnFailure;
use self::{breaker::Breaker, policy::Response};
use super::{
    Answer, Charge, Outcome, Reply, Source, Store, StoreError, Verdict, memory::MemoryStore,
};
use crate::{Clock, Quota, telemetry};

/// A store as the rest of the crate uses it: one that cannot fail, or one under a failure policy.
#[derive(Clone)]
pub(crate) enum Backend {
    Memory(MemoryStore),
    Guarded(Arc<Guarded>),
}

impl Backend {
    pub(crate) fn new(store: impl Store, policy: OnFailure) -> Self {
        match (&store as &dyn Any).downcast_ref::<MemoryStore>() {
            Some(memory) => Self::Memory(memory.clone()),
            None => Self::guarded(Arc::new(store), policy),
        }
    }

    fn guarded(store: Arc<dyn Store>, policy: OnFailure) -> Self {
        let clock = store.clock();
        Self::Guarded(Arc::new(Guarded {
            store,
            policy,
            clock,
            breaker: Breaker::default(),
            local: OnceLock::new(),
        }))
    }

    pub(crate) fn with_policy(&self, policy: OnFailure) -> Self {
        match self {
            Self::Memory(_) => self.clone(),
            Self::Guarded(guarded) => Self::guarded(guarded.store.clone(), policy),
        }
    }

    pub(crate) fn clock(&self) -> Clock {
        match self {
            Self::Memory(store) => store.clock(),
            Self::Guarded(guarded) => guarded.clock.clone(),
        }
    }

    /// Logs a warning if the store cannot serve `quota` as it promises.
    pub(crate) fn review(&self, quota: &Quota) {
        if let Self::Guarded(guarded) = self
            && let Err(error) = guarded.store.supports(quota)
        {
            tracing::warn!("{error}");
        }
    }

    /// Decides within the deadline. An error means that the policy is to refuse.
    pub(crate) fn decide(&self, charges: &[Charge]) -> Answer {
        match self {
            Self::Memory(store) => store.apply(charges),
            Self::Guarded(guarded) => guarded.apply(charges, true),
        }
    }

    /// Like [`decide`](Self::decide), but reports a failure instead of standing in for the store.
    pub(crate) fn administer(&self, charges: &[Charge]) -> Answer {
        match self {
            Self::Memory(store) => store.apply(charges),
            Self::Guarded(guarded) => guarded.apply(charges, false),
        }
    }

    /// Sends refunds and the like to whoever made the verdict, without waiting.
    pub(crate) fn amend(&self, source: Source, charges: &[Charge]) {
        match (self, source) {
            _ if charges.is_empty() => {}
            (_, Source::Open) => {}
            (Self::Guarded(guarded), Source::Local) => drop(guarded.decide_locally(charges)),
            _ => self.administer(charges).detach(),
        }
    }
}

pub(crate) struct Guarded {
    store: Arc<dyn Store>,
    policy: OnFailure,
    clock: Clock,
    breaker: Breaker,
    /// Made at the first failure.
    local: OnceLock<MemoryStore>,
}

impl Guarded {
    fn apply(self: &Arc<Self>, charges: &[Charge], stand_in: bool) -> Answer {
        if let Err(error) = self.breaker.permit() {
            return Answer::ready(self.fail(charges, error, stand_in));
        }
        match self.store.apply(charges).0 {
            Reply::Ready(result) => Answer::ready(self.conclude(charges, result, stand_in)),
            Reply::Pending(future) => {
                let (this, charges) = (self.clone(), charges.to_vec());
                let started = telemetry::ENABLED.then(Instant::now);
                Answer::later(async move {
                    let result = deadline::within(this.policy.deadline, future).await;
                    if let Some(started) = started {
                        telemetry::store_latency(started.elapsed());
                    }
                    this.conclude(&charges, result, stand_in)
                })
            }
        }
    }

    fn conclude(
        &self,
        charges: &[Charge],
        result: Result<Verdict, StoreError>,
        stand_in: bool,
    ) -> Result<Verdict, StoreError> {
        let error = match result {
            Ok(verdict) if verdict.outcomes.len() == charges.len() => {
                self.breaker.succeeded(verdict.source == Source::Store);
                return Ok(verdict);
            }
            Ok(_) => {
                StoreError::new("the store did not settle every charge; pass one state for each")
            }
            Err(error) => error,
        };
        telemetry::store_error();
        self.breaker.failed(&error, self.policy.response);
        self.fail(charges, error, stand_in)
    }

    fn fail(
        &self,
        charges: &[Charge],
        error: StoreError,
        stand_in: bool,
    ) -> Result<Verdict, StoreError> {
        match self.policy.response {
            Response::Local if stand_in => Ok(self.decide_locally(charges)),
            Response::Open if stand_in => {
                let outcomes = charges
                    .iter()
                    .map(|charge| Outcome::whole(&charge.quota, 0));
                Ok(Verdict {
                    source: Source::Open,
                    ..Verdict::new(outcomes)
                })
            }
            _ => Err(error),
        }
    }

    fn decide_locally(&self, charges: &[Charge]) -> Verdict {
        let local = self
            .local
            .get_or_init(|| MemoryStore::with_clock(self.clock.clone()));
        let shares: Vec<_> = charges
            .iter()
            .map(|charge| self.policy.share_of(charge))
            .collect();
        Verdict {
            source: Source::Local,
            ..local.decide(&shares)
        }
    }
}
