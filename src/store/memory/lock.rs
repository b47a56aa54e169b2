//! A shard's lock.

use std::{hint, thread, time::Duration};

use spin::mutex::{SpinMutex, SpinMutexGuard};

use super::shard::Shard;

pub(super) type Guard<'a> = SpinMutexGuard<'a, Shard>;

/// A lock that is usually held for ten nanoseconds, on cache lines of its own.
///
/// The standard mutex needs a second atomic operation to unlock, to learn whether anyone sleeps.
/// This one unlocks with a plain store, and a waiter wakes itself instead.
#[repr(align(64))]
pub(super) struct ShardLock(SpinMutex<Shard>);

impl ShardLock {
    pub(super) fn new(shard: Shard) -> Self {
        Self(SpinMutex::new(shard))
    }

    #[inline]
    pub(super) fn lock(&self) -> Guard<'_> {
        self.try_lock().unwrap_or_else(|| self.wait())
    }

    #[inline]
    pub(super) fn try_lock(&self) -> Option<Guard<'_>> {
        self.0.try_lock()
    }

    /// Each look at the lock takes its cache line from the holder, so the looks are spaced out. A
    /// holder that is sweeping or has been preempted needs the core, so then the waiter gives it up.
    #[cold]
    fn wait(&self) -> Guard<'_> {
        let mut attempt = 0u32;
        loop {
            match attempt {
                0..4 => (0..16 << attempt).for_each(|_| hint::spin_loop()),
                4..16 => thread::yield_now(),
                _ => thread::sleep(Duration::from_micros(20)),
            }
            if let Some(guard) = self.0.try_lock() {
                return guard;
            }
            attempt = attempt.saturating_add(1);
        }
    }
}
