//! One request's place under a cap, or in the line for it.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    task::{Context, Poll},
};

use super::{
    line::{Arrival, Backlog, Ranked},
    occupancy::{CapClaim, Occupancy},
};
use crate::{sync::lock, telemetry, time::Micros};

/// Dropping a permit, for whatever reason, passes its place to the next waiter. That includes a
/// place that was handed to a waiter which never woke.
pub(crate) struct Permit {
    claim: CapClaim,
    arrival: Arrival,
    /// False once the request is known to have its place.
    is_waiting: bool,
    /// For an adaptive cap: when the request was admitted.
    started: Option<Micros>,
    /// Whether the timer has been stopped. Relaxed: it guards no other memory.
    is_timed: AtomicBool,
}

impl Permit {
    pub(super) fn new(claim: CapClaim, arrival: Arrival, is_waiting: bool) -> Self {
        Self {
            claim,
            arrival,
            is_waiting,
            started: None,
            is_timed: AtomicBool::new(false),
        }
    }

    pub(crate) fn claim(&self) -> &CapClaim {
        &self.claim
    }

    pub(crate) fn is_waiting(&self) -> bool {
        self.is_waiting
    }

    /// Ready once the request has its place.
    pub(crate) fn poll_place(&mut self, cx: &Context<'_>) -> Poll<()> {
        if self.is_waiting {
            let mut keys = lock(&self.claim.occupancy.keys);
            if let Some(waker) = keys.waiter(&self.claim, self.arrival) {
                let replaced = waker.replace(cx.waker().clone());
                drop((keys, replaced));
                return Poll::Pending;
            }
        }
        self.is_waiting = false;
        Poll::Ready(())
    }

    /// Gives places to waiters, whatever the cap, until `count` places are held besides this one.
    pub(crate) fn let_in(&self, count: u64) {
        let wakers = lock(&self.claim.occupancy.keys).let_in(self.claim.key, count + 1);
        wakers.wake();
    }

    /// Gives up the place, and rejoins the line at the request's original position. If that is the
    /// front, the request gets its place back at once.
    pub(crate) fn step_back(&mut self) {
        if !self.is_waiting {
            let mut keys = lock(&self.claim.occupancy.keys);
            let wakers = keys.step_back(&self.claim, self.arrival);
            self.is_waiting = keys.waiter(&self.claim, self.arrival).is_some();
            drop(keys);
            wakers.wake();
        }
    }

    /// The backlog of this request's tenant, and that of the whole line.
    pub(crate) fn backlog(&self) -> (Backlog, Backlog) {
        let mut keys = lock(&self.claim.occupancy.keys);
        let line = keys.line(self.claim.key);
        (line.map(|line| line.backlog(self.claim.lane()))).unwrap_or_default()
    }

    /// Call this once the request has finished waiting for all rules, so that no wait counts as the
    /// service's latency.
    pub(crate) fn start_timer(&mut self) {
        let CapClaim {
            occupancy, clock, ..
        } = &self.claim;
        if occupancy.controller.is_some() {
            self.started.get_or_insert_with(|| clock.micros());
        }
    }

    /// Reports the request's latency to an adaptive cap. `served` is false for a failure.
    pub(crate) fn stop_timer(&self, served: bool) {
        let Occupancy {
            rule,
            cap,
            controller,
            keys,
            ..
        } = &*self.claim.occupancy;
        let (Some(controller), Some(started)) = (controller, self.started) else {
            return;
        };
        if self.is_timed.swap(true, Ordering::Relaxed) {
            return;
        }
        let now = self.claim.clock.micros();
        let changed = match &cap.signal {
            None => lock(controller).observe(now.saturating_sub(started), served),
            Some(load) => {
                let due = lock(controller).signal_is_due(now);
                // The app's closure runs outside the lock.
                due.then(&**load).map(|load| lock(controller).follow(load))
            }
        };
        if let Some(cap) = changed {
            telemetry::in_flight_cap(rule, cap);
            let wakers = lock(keys).refill(self.claim.key);
            wakers.wake();
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let wakers = lock(&self.claim.occupancy.keys)
            .leave(&self.claim, self.is_waiting.then_some(self.arrival));
        wakers.wake();
        if !std::thread::panicking() {
            self.stop_timer(false);
        }
    }
}
