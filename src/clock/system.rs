//! The system's time, read through the processor's counter.

use std::{
    sync::{
        OnceLock,
        atomic::{AtomicU64, Ordering},
    },
    time::{Instant, SystemTime},
};

use crate::time::{self, Micros, SECOND};

/// How long the counter is trusted before it is compared with the system again.
const SYNC_EVERY: Micros = 100_000;

/// A comparison that took longer than this was interrupted, and is not kept.
const SYNC_WITHIN: Micros = 20;

/// The date must be this far ahead of the clock for the clock to catch up with it.
const LEAST_JUMP: Micros = SECOND;

/// The date at start-up plus monotonic time since, so setting the date back has no effect.
///
/// Monotonic time stops while a machine is suspended or a virtual one is paused, and only the date
/// shows that. So when the date jumps forward, this follows it.
///
/// The counter is quicker to read than the system's clock, but its calibration is only good to a
/// few parts per million. Syncing stops that error from adding up. A sync can step back by about
/// a microsecond, which the memory store absorbs as it does a race between threads.
#[derive(Debug)]
pub(super) struct SystemClock {
    counter: quanta::Clock,
    /// Microseconds per tick of the counter, times 2^64.
    scale: u64,
    started: Instant,
    /// The Unix time of `started`, plus every jump since. It only grows.
    origin: AtomicU64,
    /// The counter at the last sync, and what to add to it for Unix time, in microseconds.
    synced_at: AtomicU64,
    offset: AtomicU64,
}

impl SystemClock {
    pub(super) fn get() -> &'static Self {
        static CLOCK: OnceLock<SystemClock> = OnceLock::new();
        CLOCK.get_or_init(Self::new)
    }

    fn new() -> Self {
        let counter = quanta::Clock::new();
        // quanta's counter ticks at least once a microsecond, so this fits.
        let scale = (u128::from(counter.delta_as_nanos(0, 1 << 40)) << 24) / 1_000;
        let mut clock = Self {
            counter,
            scale: scale.try_into().unwrap_or(u64::MAX),
            started: Instant::now(),
            origin: date().into(),
            synced_at: AtomicU64::new(0),
            offset: AtomicU64::new(0),
        };
        clock.synced_at = clock.read_counter().wrapping_sub(SYNC_EVERY).into();
        clock
    }

    #[inline]
    pub(super) fn now(&self) -> Micros {
        let counter = self.read_counter();
        // Acquire pairs with the store in `sync`: the offset is at least as new as this sync.
        // Wrapping also sends a counter that went backwards to `sync`.
        if counter.wrapping_sub(self.synced_at.load(Ordering::Acquire)) >= SYNC_EVERY {
            return self.sync(date);
        }
        // Relaxed: ordered by the load above.
        counter.wrapping_add(self.offset.load(Ordering::Relaxed))
    }

    #[inline]
    fn read_counter(&self) -> Micros {
        ((u128::from(self.counter.raw()) * u128::from(self.scale)) >> 64) as Micros
    }

    #[cold]
    fn sync(&self, date: fn() -> Micros) -> Micros {
        // The date is read first, so that a pause between the two readings is not taken for a jump.
        let (date, before) = (date(), self.read_counter());
        let elapsed = time::instant(self.started.elapsed());
        let after = self.read_counter();
        // Relaxed: it guards no other memory.
        if date > self.origin.load(Ordering::Relaxed) + elapsed + LEAST_JUMP {
            self.origin.fetch_max(date - elapsed, Ordering::Relaxed);
        }
        let now = self.origin.load(Ordering::Relaxed) + elapsed;
        if after.wrapping_sub(before) < SYNC_WITHIN {
            // Relaxed, then Release: the second store publishes the first. Threads that sync at
            // once may mix their stores, but either offset is right.
            self.offset
                .store(now.wrapping_sub(after), Ordering::Relaxed);
            self.synced_at.store(after, Ordering::Release);
        }
        now
    }
}

fn date() -> Micros {
    time::instant(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    const NIGHT: Micros = 8 * 3_600 * SECOND;

    #[test]
    fn suspended_time_counts_and_a_date_set_back_does_not() {
        let clock = SystemClock::new();
        let before = clock.now();
        assert!(clock.sync(|| date() - NIGHT).abs_diff(before) < NIGHT / 8);
        assert!(clock.sync(|| date() + NIGHT) >= before + NIGHT - SECOND);
        assert!(clock.sync(date).abs_diff(before + NIGHT) < NIGHT / 8);
        assert!(clock.now().abs_diff(before + NIGHT) < NIGHT / 8);
    }
}
