//! Bodies that pass through, and those that the sidecar makes itself.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode, header::CONTENT_TYPE};
use http_body::{Body, Frame, SizeHint};
use http_body_util::Full;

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

pub(crate) fn text(status: StatusCode, body: impl Into<Bytes>) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    response.headers_mut().insert(
        CONTENT_TYPE,
        HeaderValue::from_static("text/plain; charset=utf-8"),
    );
    response
}
