//! Bodies that pass through, and those that the sidecar makes itself.

use std::{
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode, header::CONTENT_TYPE};
use http_body::{Body, Frame, SizeHint};
use http_body_util::{BodyExt, Either, Full, LengthLimitError, Limited};
use hyper::body::Incoming;

use crate::http2::RequestBody;

const READ_TIMEOUT: Duration = Duration::from_secs(10);

/// The body of a client's request.
pub(crate) type Inbound = Either<Incoming, RequestBody>;

/// A body that passes through unchanged, and keeps a guard for as long as it lives.
pub(crate) struct Guarded<B, G> {
    body: B,
    _guard: G,
}

impl<B, G> Guarded<B, G> {
    pub(crate) fn new(body: B, _guard: G) -> Self {
        Self { body, _guard }
    }
}

impl<B: Body + Unpin, G: Unpin> Body for Guarded<B, G> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

pub(crate) fn text(status: StatusCode, body: impl Into<Bytes>) -> Response<Full<Bytes>> {
    typed(status, "text/plain; charset=utf-8", body.into())
}

pub(crate) fn json(status: StatusCode, value: &serde_json::Value) -> Response<Full<Bytes>> {
    typed(status, "application/json", format!("{value}\n").into())
}

pub(crate) fn html(page: String) -> Response<Full<Bytes>> {
    typed(StatusCode::OK, "text/html; charset=utf-8", page.into())
}

fn typed(status: StatusCode, kind: &'static str, body: Bytes) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::new(body));
    *response.status_mut() = status;
    (response.headers_mut()).insert(CONTENT_TYPE, HeaderValue::from_static(kind));
    response
}

/// Reads a small body to its end. The error is the status with which to refuse the request.
pub(crate) async fn read(body: Inbound, max_bytes: usize) -> Result<Bytes, StatusCode> {
    let all = tokio::time::timeout(READ_TIMEOUT, Limited::new(body, max_bytes).collect());
    match all.await.map_err(|_| StatusCode::REQUEST_TIMEOUT)? {
        Ok(all) => Ok(all.to_bytes()),
        Err(error) if error.is::<LengthLimitError>() => Err(StatusCode::PAYLOAD_TOO_LARGE),
        Err(_) => Err(StatusCode::BAD_REQUEST),
    }
}
