//! A store as the rest of the crate uses it: with a deadline, a failure policy and a place to wait.

use std::{
    any::Any,
    sync::{Arc, OnceLock},
    time::Instant,
};

use super::waiters::Waiters;
use crate::{
    Clock, Error, MemoryStore, OnFailure, Quota,
    store::{
        Answer, Charge, Outcome, Reply, Source, Step, Store, StoreError, Verdict,
        failure::{Breaker, Fallback, deadline},
    },
    telemetry,
};

/// What a [`Limiter`](super::Limiter) and a layer both run on.
pub(crate) struct Backend {
    store: Arc<dyn Store>,
    /// The store again, if it is in memory. Then it cannot fail, and needs no names.
    memory: Option<MemoryStore>,
    pub(crate) settings: Settings,
    breaker: Breaker,
    /// Stands in for the store. It is made at the first failure.
    local: OnceLock<MemoryStore>,
    pub(crate) clock: Clock,
    pub(crate) waiters: Arc<Waiters>,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Settings {
    pub(crate) on_failure: OnFailure,
    pub(crate) max_waiters: Option<usize>,
}

impl Backend {
    pub(crate) fn new(store: impl Store) -> Arc<Self> {
        let memory = (&store as &dyn Any).downcast_ref().cloned();
        Self::assemble(Arc::new(store), memory, Settings::default())
    }

    /// The same store under other settings.
    pub(crate) fn with(&self, change: impl FnOnce(&mut Settings)) -> Arc<Self> {
        let mut settings = self.settings;
        change(&mut settings);
        Self::assemble(self.store.clone(), self.memory.clone(), settings)
    }

    fn assemble(
        store: Arc<dyn Store>,
        memory: Option<MemoryStore>,
        settings: Settings,
    ) -> Arc<Self> {
        Arc::new(Self {
            clock: store.clock(),
            store,
            memory,
            settings,
            breaker: Breaker::default(),
            local: OnceLock::new(),
            waiters: Waiters::new(settings.max_waiters),
        })
    }

    /// Logs a warning if the store cannot serve `quota` as it promises.
    pub(crate) fn review(&self, quota: &Quota) {
        if let Err(error) = self.store.supports(quota) {
            tracing::warn!("{error}");
        }
    }

    /// The store, if it can decide [steps](Step) at once, with no [charges](Charge) made for it.
    #[inline]
    pub(crate) fn memory(&self) -> Option<&MemoryStore> {
        self.memory.as_ref()
    }

    /// Decides within the deadline. An error means that the policy is to refuse.
    pub(crate) fn decide(self: &Arc<Self>, charges: &[Charge]) -> Answer {
        self.apply(charges, self.settings.on_failure.fallback)
    }

    /// Like [`decide`](Self::decide), but reports a failure instead of standing in for the store.
    pub(crate) async fn administer(self: &Arc<Self>, charges: &[Charge]) -> Result<Verdict, Error> {
        let answer = self.apply(charges, Fallback::Closed);
        (answer.resolve().await).map_err(|error| Error::new(format!("the store failed: {error}")))
    }

    /// Sends a correction, such as a refund, to whoever made the charge. Every correction goes this way.
    pub(crate) fn correct(self: &Arc<Self>, source: Source, charges: &[Charge]) -> Answer {
        match source {
            _ if charges.is_empty() => Answer::ready(Ok(Verdict::default())),
            Source::Open => Answer::ready(Ok(Verdict::default())),
            Source::Local => Answer::ready(Ok(self.decide_locally(charges))),
            _ => self.apply(charges, Fallback::Closed),
        }
    }

    /// Calls the store, unless the breaker is open. `fallback` answers if it fails.
    pub(crate) fn apply(self: &Arc<Self>, charges: &[Charge], fallback: Fallback) -> Answer {
        if let Err(error) = self.breaker.permit(|| self.store.__weir_route(charges)) {
            return Answer::ready(self.fail(charges, error, fallback));
        }
        match self.store.apply(charges).0 {
            Reply::Ready(result) => Answer::ready(self.conclude(charges, result, fallback)),
            Reply::Pending(future) => {
                let (this, charges) = (self.clone(), charges.to_vec());
                let started = telemetry::ENABLED.then(Instant::now);
                Answer::later(async move {
                    let deadline = (this.settings.on_failure.deadline)
                        .unwrap_or_else(|| this.store.deadline());
                    let result = deadline::within(deadline, future).await;
                    if let Some(started) = started {
                        telemetry::store_latency(started.elapsed());
                    }
                    this.conclude(&charges, result, fallback)
                })
            }
        }
    }

    fn conclude(
        &self,
        charges: &[Charge],
        result: Result<Verdict, StoreError>,
        fallback: Fallback,
    ) -> Result<Verdict, StoreError> {
        let route = || self.store.__weir_route(charges);
        let error = match result {
            Ok(verdict) if verdict.outcomes.len() == charges.len() => {
                self.breaker
                    .succeeded(route, verdict.source == Source::Store);
                return Ok(verdict);
            }
            Ok(_) => {
                StoreError::new("the store did not settle every charge; pass one state for each")
            }
            Err(error) => error,
        };
        telemetry::store_error();
        self.breaker
            .failed(route(), &error, self.settings.on_failure.fallback);
        self.fail(charges, error, fallback)
    }

    pub(crate) fn fail(
        &self,
        charges: &[Charge],
        error: StoreError,
        fallback: Fallback,
    ) -> Result<Verdict, StoreError> {
        match fallback {
            Fallback::Local => Ok(self.decide_locally(charges)),
            Fallback::Open => {
                let whole = |charge: &Charge| Outcome::whole(&charge.step.quota, 0);
                Ok(Verdict {
                    source: Source::Open,
                    ..Verdict::new(charges.iter().map(whole))
                })
            }
            Fallback::Closed => Err(error),
        }
    }

    fn decide_locally(&self, charges: &[Charge]) -> Verdict {
        let local = (self.local).get_or_init(|| MemoryStore::with_clock(self.clock.clone()));
        let shares: Vec<Step> = (charges.iter())
            .map(|charge| self.settings.on_failure.share_of(&charge.step))
            .collect();
        let mut verdict = Verdict {
            source: Source::Local,
            ..Verdict::blank(shares.len())
        };
        local.decide(&shares, &mut verdict.outcomes);
        verdict
    }
}
