//! Spares requests the wait for a store that is known to be down.

use std::{
    sync::{
        Mutex,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use tokio::time::Instant;

use super::policy::Response;
use crate::{store::StoreError, sync::lock, telemetry};

const FAILURES_TO_OPEN: u32 = 3;
const PROBE_EVERY: Duration = Duration::from_millis(500);

/// How long a store must go without failing to count as recovered, so that one that fails now and
/// then does not fill the log.
const CALM: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Breaker {
    /// Whether there is an outage, to keep the lock off the healthy path. Relaxed throughout: the
    /// lock orders the outage itself, and a stale read only lets one more request try the store.
    failing: AtomicBool,
    outage: Mutex<Option<Outage>>,
}

struct Outage {
    error: StoreError,
    in_a_row: u32,
    last_failure: Instant,
    next_probe: Instant,
}

impl Breaker {
    /// Whether to call the store. If not, the error it last gave.
    pub(crate) fn permit(&self) -> Result<(), StoreError> {
        if self.failing.load(Ordering::Relaxed)
            && let Some(outage) = &mut *lock(&self.outage)
            && outage.in_a_row >= FAILURES_TO_OPEN
        {
            let now = Instant::now();
            if now < outage.next_probe {
                return Err(outage.error.clone());
            }
            outage.next_probe = now + PROBE_EVERY;
        }
        Ok(())
    }

    /// An answer that is not `fresh` came from the store's memory, and does not break a run of
    /// failures: a client that keeps being refused would otherwise keep the breaker closed.
    pub(crate) fn succeeded(&self, fresh: bool) {
        if !self.failing.load(Ordering::Relaxed) {
            return;
        }
        let mut guard = lock(&self.outage);
        let Some(outage) = &mut *guard else { return };
        if fresh {
            outage.in_a_row = 0;
        }
        if outage.in_a_row == 0 && outage.last_failure.elapsed() >= CALM {
            *guard = None;
            self.failing.store(false, Ordering::Relaxed);
            drop(guard);
            telemetry::store_failing(false);
            tracing::info!("the rate limit store has recovered");
        }
    }

    pub(crate) fn failed(&self, error: &StoreError, policy: Response) {
        let now = Instant::now();
        let mut guard = lock(&self.outage);
        let before = guard.as_ref().map(|outage| outage.in_a_row);
        let in_a_row = before.unwrap_or(0).saturating_add(1);
        *guard = Some(Outage {
            error: error.clone(),
            in_a_row,
            last_failure: now,
            next_probe: now + PROBE_EVERY,
        });
        self.failing.store(true, Ordering::Relaxed);
        drop(guard);
        if before.is_none() {
            telemetry::store_failing(true);
            tracing::warn!(%error, ?policy, "the rate limit store is failing; its failure policy applies");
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
