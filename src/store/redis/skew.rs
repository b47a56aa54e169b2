//! A guess at Redis's clock, which only chooses the calendar edges to send. Redis picks among them.

use std::{
    sync::atomic::{AtomicI64, Ordering},
    time::SystemTime,
};

use crate::time::{self, Micros};

/// How far Redis's clock is ahead of this machine's. Relaxed: a stale guess costs one more call.
#[derive(Default)]
pub(super) struct Skew(AtomicI64);

impl Skew {
    pub(super) fn now(&self) -> Micros {
        local().saturating_add_signed(self.0.load(Ordering::Relaxed))
    }

    pub(super) fn learn(&self, now: Micros) {
        self.0
            .store(now.wrapping_sub(local()) as i64, Ordering::Relaxed);
    }
}

fn local() -> Micros {
    time::instant(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
}
