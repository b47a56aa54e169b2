//! Bodies on their way through.

use std::{
    pin::Pin,
    sync::{Arc, Mutex},
    task::{Context, Poll},
};

use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use tokio::time::Instant;

use crate::lock;

/// Told about each frame of a [`Watched`] body. It is dropped with the body.
pub(crate) trait Watcher: Unpin {
    fn on_frame(&self) {}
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
        if frame.is_ready() {
            self.watcher.on_frame();
        }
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
pub(crate) type Upload = Watched<Incoming, Progress>;

/// When an upload last moved. A request without a body has none, and pays nothing.
#[derive(Clone)]
pub(crate) struct Progress(Option<Arc<Mutex<Instant>>>);

impl Progress {
    pub(crate) fn of(body: &Incoming) -> Self {
        Self((!body.is_end_stream()).then(|| Arc::new(Mutex::new(Instant::now()))))
    }

    pub(crate) fn last_moved(&self) -> Option<Instant> {
        self.0.as_deref().map(|moved| *lock(moved))
    }
}

impl Watcher for Progress {
    fn on_frame(&self) {
        if let Some(moved) = &self.0 {
            *lock(moved) = Instant::now();
        }
    }
}
