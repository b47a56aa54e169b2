//! Keeping a warning that clients can cause from filling the log.

use std::{
    sync::Mutex,
    time::{Duration, Instant},
};

use crate::sync::lock;

pub(crate) struct Throttle {
    every: Duration,
    last: Mutex<Option<Instant>>,
}

impl Throttle {
    pub(crate) const fn new(every: Duration) -> Self {
        Self {
            every,
            last: Mutex::new(None),
        }
    }

    /// Whether to warn now.
    pub(crate) fn is_due(&self) -> bool {
        let mut last = lock(&self.last);
        let is_due = last.is_none_or(|last| last.elapsed() > self.every);
        if is_due {
            *last = Some(Instant::now());
        }
        is_due
    }
}
