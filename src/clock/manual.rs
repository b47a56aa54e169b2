//! A clock that moves only when told to.

use std::{
    collections::BTreeMap,
    future::poll_fn,
    mem,
    sync::{Arc, Mutex},
    task::{Poll, Waker},
    time::Duration,
};

use crate::{
    sync::lock,
    time::{self, Micros},
};

/// A clock for tests. It starts at the Unix epoch, and clones share the time.
///
/// Delayed requests wait on it too: they go when it is advanced to their slot.
///
/// ```
/// use std::time::Duration;
/// use tower_weir::{Limiter, ManualClock, Quota};
///
/// let clock = ManualClock::new();
/// let limiter = Limiter::with_clock(Quota::per_minute(1), clock.clone());
/// assert!(limiter.check("alice").is_allowed());
/// assert!(!limiter.check("alice").is_allowed());
/// clock.advance(Duration::from_secs(60));
/// assert!(limiter.check("alice").is_allowed());
/// ```
#[derive(Clone, Debug, Default)]
pub struct ManualClock(Arc<Mutex<Inner>>);

#[derive(Debug, Default)]
struct Inner {
    now: Duration,
    /// By alarm time, then by arrival.
    sleepers: BTreeMap<(Micros, u64), Waker>,
    arrivals: u64,
}

impl ManualClock {
    /// A clock that shows the Unix epoch.
    pub fn new() -> Self {
        Self::default()
    }

    /// Moves the time forward, and wakes the waiters whose slots have come.
    pub fn advance(&self, by: Duration) {
        let due = {
            let mut inner = lock(&self.0);
            inner.now = inner.now.saturating_add(by);
            let first_later = (time::instant(inner.now) + 1, 0);
            let later = inner.sleepers.split_off(&first_later);
            mem::replace(&mut inner.sleepers, later)
        };
        due.into_values().for_each(Waker::wake);
    }

    /// When the next delayed request is due, since the Unix epoch. `None` if none is waiting.
    pub fn next_alarm(&self) -> Option<Duration> {
        let inner = lock(&self.0);
        let (&(at, _), _) = inner.sleepers.first_key_value()?;
        Some(Duration::from_micros(at))
    }

    pub(super) fn micros(&self) -> Micros {
        time::instant(lock(&self.0).now)
    }

    pub(super) async fn sleep_until(&self, at: Micros) {
        let sleeper = {
            let mut inner = lock(&self.0);
            inner.arrivals += 1;
            Sleeper {
                clock: self,
                place: (at, inner.arrivals),
            }
        };
        poll_fn(|cx| {
            let mut inner = lock(&self.0);
            if time::instant(inner.now) >= at {
                return Poll::Ready(());
            }
            inner.sleepers.insert(sleeper.place, cx.waker().clone());
            Poll::Pending
        })
        .await;
    }
}

/// Takes a sleeper's waker off the clock when its future is dropped.
struct Sleeper<'a> {
    clock: &'a ManualClock,
    place: (Micros, u64),
}

impl Drop for Sleeper<'_> {
    fn drop(&mut self) {
        lock(&self.clock.0).sleepers.remove(&self.place);
    }
}
