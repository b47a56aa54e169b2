//! Limiting how often a warning is logged, so that clients cannot fill the log.

use std::{
    sync::Mutex,
    time::{Duration, Instant},
};

use crate::sync::lock;

/// Says when a warning that can recur is due.
#[derive(Debug)]
#[cfg_attr(not(feature = "sidecar"), allow(unreachable_pub))]
pub struct Throttle {
    every: Duration,
    last: Mutex<Option<Instant>>,
}

#[cfg_attr(not(feature = "sidecar"), allow(unreachable_pub))]
impl Throttle {
    /// The first warning is due at once, and later ones at most once per `every`.
    pub const fn new(every: Duration) -> Self {
        Self {
            every,
            last: Mutex::new(None),
        }
    }

    /// Whether to warn now.
    pub fn is_due(&self) -> bool {
        let mut last = lock(&self.last);
        let is_due = last.is_none_or(|last| last.elapsed() > self.every);
        if is_due {
            *last = Some(Instant::now());
        }
        is_due
    }
}
