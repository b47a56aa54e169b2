//! What a client connection is doing, and when it has done nothing for too long.
//!
//! Requests only set flags. One slow timer for each connection reads them, which costs far less than a
//! timer for each request. All accesses use relaxed ordering: the flags guard no other memory, and a
//! stale read only moves a timeout by one tick.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::{sync::Notify, time::Instant};

use crate::settings::Tuning;

pub(crate) struct Activity {
    opened: Instant,
    pub(super) tuning: Tuning,
    /// The number of requests in flight. Each counts from its head to the end of its response.
    busy: AtomicU32,
    /// Whether the server is waiting for the rest of a request's head. It is true for a new connection.
    awaiting_head: AtomicBool,
    /// Whether this is HTTP/2, where bytes that arrive between requests need not be the start of a request.
    multiplexed: AtomicBool,
    has_served: AtomicBool,
    /// Whether a request began, or bytes moved, since the last tick.
    began: AtomicBool,
    moved: AtomicBool,
    /// Whether the last write would have blocked.
    stuck: AtomicBool,
    /// Whether the latest request has a body, which may still be on its way.
    uploading: AtomicBool,
    /// Asks the connection to close, to make room for another.
    pub(crate) evicted: Notify,
    /// Asks the connection to finish what it has begun and close.
    pub(crate) draining: Notify,
    /// Tells a connection that is draining that its time is up.
    pub(crate) cut_off: Notify,
}

/// How a connection should close.
pub(crate) enum Ending {
    Graceful,
    Abrupt,
}

impl Activity {
    pub(crate) fn new(tuning: Tuning) -> Arc<Self> {
        Arc::new(Self {
            opened: Instant::now(),
            tuning,
            busy: AtomicU32::new(0),
            awaiting_head: AtomicBool::new(true),
            multiplexed: AtomicBool::new(false),
            has_served: AtomicBool::new(false),
            began: AtomicBool::new(false),
            moved: AtomicBool::new(false),
            stuck: AtomicBool::new(false),
            uploading: AtomicBool::new(false),
            evicted: Notify::new(),
            draining: Notify::new(),
            cut_off: Notify::new(),
        })
    }

    pub(crate) fn begin(self: &Arc<Self>) -> Busy {
        self.busy.fetch_add(1, Relaxed);
        self.awaiting_head.store(false, Relaxed);
        self.began.store(true, Relaxed);
        self.has_served.store(true, Relaxed);
        Busy(self.clone())
    }

    /// An HTTP/2 connection with no request is idle, even if it has had none yet.
    pub(super) fn set_multiplexed(&self) {
        self.multiplexed.store(true, Relaxed);
        self.awaiting_head.store(false, Relaxed);
    }

    pub(super) fn set_uploading(&self, has_body: bool) {
        self.uploading.store(has_body, Relaxed);
    }

    pub(super) fn has_served(&self) -> bool {
        self.has_served.load(Relaxed)
    }

    pub(crate) fn may_be_uploading(&self) -> bool {
        self.uploading.load(Relaxed)
    }

    pub(crate) fn on_read(&self) {
        self.moved.store(true, Relaxed);
        if !self.is_busy() && !self.multiplexed.load(Relaxed) {
            self.awaiting_head.store(true, Relaxed);
        }
    }

    pub(crate) fn on_write(&self, is_stuck: bool) {
        self.stuck.store(is_stuck, Relaxed);
        if !is_stuck {
            self.moved.store(true, Relaxed);
        }
    }

    pub(super) fn is_stuck(&self) -> bool {
        self.stuck.load(Relaxed)
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.busy.load(Relaxed) > 0
    }

    pub(crate) fn is_awaiting_head(&self) -> bool {
        self.awaiting_head.load(Relaxed)
    }

    /// Whether the connection is so new that its first request may simply be on its way.
    pub(crate) fn is_new(&self) -> bool {
        self.opened.elapsed() < Duration::from_millis(250)
    }

    /// Waits for a timeout. An idle connection then ends gracefully, and a stalled one abruptly.
    pub(crate) async fn overdue(&self) -> Ending {
        let Tuning {
            header_timeout,
            idle_timeout,
            stream_timeout,
            ..
        } = self.tuning;
        let tick =
            (header_timeout.min(idle_timeout).min(stream_timeout) / 4).min(Duration::from_secs(1));
        let (mut quiet, mut heading) = (Duration::ZERO, Duration::ZERO);
        loop {
            tokio::time::sleep(tick).await;
            let (began, moved, busy) = (
                self.began.swap(false, Relaxed),
                self.moved.swap(false, Relaxed),
                self.is_busy(),
            );
            // New bytes do not restart the header timeout, or a client could trickle them for ever.
            // HTTP/2 pings do not keep an idle connection open either.
            let lively = began || (moved && (busy || !self.multiplexed.load(Relaxed)));
            quiet = if lively { Duration::ZERO } else { quiet + tick };
            heading = if began || !self.is_awaiting_head() {
                Duration::ZERO
            } else {
                heading + tick
            };
            if heading >= header_timeout || (busy && quiet >= stream_timeout) {
                return Ending::Abrupt;
            }
            if !busy && quiet >= idle_timeout {
                return Ending::Graceful;
            }
        }
    }
}

/// A request under way.
pub(crate) struct Busy(Arc<Activity>);

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.busy.fetch_sub(1, Relaxed);
    }
}
