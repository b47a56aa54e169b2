//! Bodies on their way through.

use std::{
    pin::Pin,
    sync::{Arc, Mutex},
    task::{Context, Poll},
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use http_body_util::{Either, Empty};
use hyper::body::Incoming;
use tokio::time::Instant;

use crate::{activity::Busy, lock};

/// Told whether each poll of a [`Watched`] body found a frame. It is dropped with the body.
pub(crate) trait Watcher: Unpin {
    fn on_poll(&self, _found: bool) {}
}

/// A body that passes through unchanged, and keeps a watcher for as long as it lives.
pub(crate) struct Watched<B, W> {
    body: B,
    watcher: W,
}

impl<B, W> Watched<B, W> {
    pub(crate) fn new(body: B, watcher: W) -> Self {
        Self { body, watcher }
    }
}

impl<B: Body + Unpin, W: Watcher> Body for Watched<B, W> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        let frame = Pin::new(&mut self.body).poll_frame(cx);
        self.watcher.on_poll(frame.is_ready());
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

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

impl Watcher for Busy {}
