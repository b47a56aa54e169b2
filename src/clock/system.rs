//! The system's time, read through the processor's counter.

use std::{
    sync::{
        OnceLock,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant, SystemTime},
};

use crate::time::Micros;

/// How long the counter is trusted before it is compared with the system again, in nanoseconds.
const SYNC_EVERY: u64 = 100_000_000;

/// A comparison that took longer than this was interrupted, and is not kept.
const SYNC_WITHIN: u64 = 20_000;

/// Wall time at start-up plus monotonic time since, so setting the system's date has no effect.
///
/// The counter is quicker to read than the system's clock, but its calibration is only good to a
/// few parts per million. Syncing stops that error from adding up. A sync can step back by about
/// a microsecond, which the memory store absorbs as it does a race between threads.
#[derive(Debug)]
pub(super) struct SystemClock {
    counter: quanta::Clock,
    started: Instant,
    started_since_epoch: Duration,
    /// The counter at the last sync, and what to add to it for Unix time, in nanoseconds.
    synced_at: AtomicU64,
    offset: AtomicU64,
}

impl SystemClock {
    pub(super) fn get() -> &'static Self {
        static CLOCK: OnceLock<SystemClock> = OnceLock::new();
        CLOCK.get_or_init(|| {
            let counter = quanta::Clock::new();
            let overdue = counter
                .delta_as_nanos(0, counter.raw())
                .wrapping_sub(SYNC_EVERY);
            Self {
                counter,
                started: Instant::now(),
                started_since_epoch: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
                synced_at: AtomicU64::new(overdue),
                offset: AtomicU64::new(0),
            }
        })
    }

    #[inline]
    pub(super) fn now(&self) -> Micros {
        let counter = self.read_counter();
        // Acquire pairs with the store in `sync`: the offset is at least as new as this sync.
        // Wrapping also sends a counter that went backwards to `sync`.
        if counter.wrapping_sub(self.synced_at.load(Ordering::Acquire)) >= SYNC_EVERY {
            return self.sync();
        }
        // Relaxed: ordered by the load above.
        counter.wrapping_add(self.offset.load(Ordering::Relaxed)) / 1_000
    }

    #[inline]
    fn read_counter(&self) -> u64 {
        self.counter.delta_as_nanos(0, self.counter.raw())
    }

    #[cold]
    fn sync(&self) -> Micros {
        let before = self.read_counter();
        let now = (self.started_since_epoch + self.started.elapsed()).as_nanos() as u64;
        let after = self.read_counter();
        if after.wrapping_sub(before) < SYNC_WITHIN {
            // Relaxed, then Release: the second store publishes the first. Threads that sync at
            // once may mix their stores, but either offset is right.
            self.offset
                .store(now.wrapping_sub(after), Ordering::Relaxed);
            self.synced_at.store(after, Ordering::Release);
        }
        now / 1_000
    }
}
