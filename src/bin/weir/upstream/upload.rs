//! A request's body on its way to the upstream.

use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http_body_util::{Either, Empty};
use hyper::body::Incoming;
use tokio::time::Instant;

use crate::{
    body::{Watched, Watcher},
    server::Busy,
    sync::lock,
};

/// A request's body.
pub(crate) type Upload = Either<Watched<Incoming, (Progress, Busy)>, Empty<Bytes>>;

/// How an upload is going.
#[derive(Clone)]
pub(crate) struct Progress(Arc<Mutex<Pace>>);

#[derive(Clone, Copy)]
pub(crate) struct Pace {
    pub(crate) last_moved: Instant,
    /// Whether the upstream would take more, and the client has not sent it.
    pub(crate) awaits_client: bool,
}

impl Progress {
    pub(crate) fn start() -> Self {
        Self(Arc::new(Mutex::new(Pace {
            last_moved: Instant::now(),
            awaits_client: false,
        })))
    }

    pub(crate) fn pace(&self) -> Pace {
        *lock(&self.0)
    }
}

/// An upload keeps its connection busy, as it can go on after the response has ended.
impl Watcher for (Progress, Busy) {
    fn on_poll(&self, found: bool) {
        let mut pace = lock(&self.0.0);
        pace.awaits_client = !found;
        if found {
            pace.last_moved = Instant::now();
        }
    }
}
