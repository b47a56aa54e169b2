//! A circuit breaker. It saves requests from waiting for servers that are known to be down, and
//! reports the outage.

use std::{
    collections::HashMap,
    sync::{
        Mutex,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use tokio::time::Instant;

use super::policy::Fallback;
use crate::{
    store::{Route, StoreError},
    sync::lock,
    telemetry,
};

const FAILURES_TO_OPEN: u32 = 3;
const PROBE_EVERY: Duration = Duration::from_millis(500);

/// How long a store must go without failing to count as recovered, so that one that fails now and
/// then does not fill the log.
const CALM: Duration = Duration::from_secs(1);

/// Used instead of `CALM` if some route has not succeeded since it failed. That route may lead to a
/// server that is gone for good.
const LONG_CALM: Duration = Duration::from_secs(5);

const REMIND_EVERY: Duration = Duration::from_secs(60);

/// The most failing routes that are tracked. Requests on any further route always try the store.
const MAX_ROUTES: usize = 4_096;

#[derive(Default)]
pub(crate) struct Breaker {
    /// Whether there is an outage, to keep the lock off the healthy path. Relaxed throughout: the
    /// lock orders the outage itself, and a stale read only lets one more request try the store.
    failing: AtomicBool,
    outage: Mutex<Option<Outage>>,
}

struct Outage {
    began: Instant,
    last_failure: Instant,
    last_report: Instant,
    /// The routes whose last call failed.
    runs: HashMap<Route, Run>,
}

/// Failures in a row.
struct Run {
    error: StoreError,
    length: u32,
    next_probe: Instant,
}

impl Breaker {
    /// `Ok` if the store should be called. Otherwise returns the route's last error.
    pub(crate) fn permit(&self, route: impl FnOnce() -> Route) -> Result<(), StoreError> {
        if !self.failing.load(Ordering::Relaxed) {
            return Ok(());
        }
        let route = route();
        if let Some(outage) = &mut *lock(&self.outage)
            && let Some(run) = outage.runs.get_mut(&route)
            && run.length >= FAILURES_TO_OPEN
        {
            let now = Instant::now();
            if now < run.next_probe {
                return Err(run.error.clone());
            }
            // If no request has probed the store for a while, it may have recovered long ago. So
            // let all requests through until one fails.
            if now > run.next_probe + PROBE_EVERY {
                run.length = FAILURES_TO_OPEN - 1;
            }
            run.next_probe = now + PROBE_EVERY;
        }
        Ok(())
    }

    /// Whether the last call on any route failed.
    #[cfg(feature = "sidecar")]
    pub(crate) fn is_any_failing(&self) -> bool {
        (lock(&self.outage).as_ref()).is_some_and(|it| !it.runs.is_empty())
    }

    /// Whether the route's last call failed.
    pub(crate) fn is_failing(&self, route: impl FnOnce() -> Route) -> bool {
        self.failing.load(Ordering::Relaxed) && {
            let route = route();
            (lock(&self.outage).as_ref()).is_some_and(|it| it.runs.contains_key(&route))
        }
    }

    /// Records a success. An answer that is not `fresh` came from a lease or a remembered refusal,
    /// not from the server, so it does not end a run of failures. Otherwise a client that keeps
    /// being refused would keep the breaker closed.
    ///
    /// Returns true if the success ended a run of failures.
    pub(crate) fn succeeded(&self, route: impl FnOnce() -> Route, fresh: bool) -> bool {
        if !self.failing.load(Ordering::Relaxed) {
            return false;
        }
        let route = route();
        let mut guard = lock(&self.outage);
        let Some(outage) = &mut *guard else {
            return false;
        };
        let is_back = fresh && outage.runs.remove(&route).is_some();
        let calm = if outage.runs.is_empty() {
            CALM
        } else {
            LONG_CALM
        };
        if !outage.runs.contains_key(&route) && outage.last_failure.elapsed() >= calm {
            *guard = None;
            self.failing.store(false, Ordering::Relaxed);
            drop(guard);
            telemetry::store_failing(false);
            tracing::info!("the rate limit store has recovered");
        }
        is_back
    }

    pub(crate) fn failed(&self, route: Route, error: &StoreError, policy: Fallback) {
        let now = Instant::now();
        let mut guard = lock(&self.outage);
        let is_new = guard.is_none();
        let outage = guard.get_or_insert_with(|| Outage {
            began: now,
            last_failure: now,
            last_report: now,
            runs: HashMap::new(),
        });
        outage.last_failure = now;
        let before = outage.runs.remove(&route).map_or(0, |run| run.length);
        if outage.runs.len() < MAX_ROUTES {
            let run = Run {
                error: error.clone(),
                length: before.saturating_add(1),
                next_probe: now + PROBE_EVERY,
            };
            outage.runs.insert(route, run);
        }
        let is_due = now >= outage.last_report + REMIND_EVERY;
        if is_due {
            outage.last_report = now;
            outage
                .runs
                .retain(|_, run| now < run.next_probe + REMIND_EVERY);
        }
        let seconds = (now - outage.began).as_secs();
        self.failing.store(true, Ordering::Relaxed);
        drop(guard);
        if is_new {
            telemetry::store_failing(true);
            tracing::warn!(%error, ?policy, "the rate limit store is failing; its failure policy applies");
        } else if is_due {
            tracing::warn!(%error, ?policy, seconds, "the rate limit store is still failing");
        }
    }
}

impl Drop for Breaker {
    fn drop(&mut self) {
        if *self.failing.get_mut() {
            telemetry::store_failing(false);
        }
    }
}
