//! Bodies that arrive on a stream.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use h2::RecvStream;
use http::{HeaderMap, StatusCode};
use http_body::{Body, Frame};
use http_body_util::BodyExt;

use super::Responder;

/// How long to go on reading a request's body that is not wanted.
const LINGER: Duration = Duration::from_secs(1);

type Polled = Poll<Option<Result<Frame<Bytes>, h2::Error>>>;

pub(crate) struct Received(pub(crate) RecvStream);

impl Body for Received {
    type Data = Bytes;
    type Error = h2::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let Some(data) = ready!(self.0.poll_data(cx)?) else {
            let trailers = ready!(self.0.poll_trailers(cx)?);
            return Poll::Ready(trailers.map(Frame::trailers).map(Ok));
        };
        self.0.flow_control().release_capacity(data.len())?;
        Poll::Ready(Some(Ok(Frame::data(data))))
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_end_stream()
    }
}

pub(crate) struct RequestBody {
    /// `None` only once this is being dropped.
    body: Option<Received>,
    /// The client, if it awaits 100 Continue. It gets that when the body is first read.
    uninvited: Option<Responder>,
}

impl RequestBody {
    pub(crate) fn new(stream: RecvStream, uninvited: Option<Responder>) -> Self {
        Self {
            body: Some(Received(stream)),
            uninvited,
        }
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = h2::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        if let Some(client) = self.uninvited.take() {
            client.inform(StatusCode::CONTINUE, HeaderMap::new());
        }
        (self.body.as_mut()).map_or(Poll::Ready(None), |body| Pin::new(body).poll_frame(cx))
    }

    fn is_end_stream(&self) -> bool {
        self.body.as_ref().is_none_or(Body::is_end_stream)
    }
}

/// `h2` resets a stream whose request is unread as soon as the response is sent, and curl then reports
/// that instead of its 429. So the rest is read for a moment, and thrown away.
impl Drop for RequestBody {
    fn drop(&mut self) {
        if let Some(mut body) = self.body.take().filter(|body| !body.is_end_stream())
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let discard = async move { while let Some(Ok(_)) = body.frame().await {} };
            runtime.spawn(tokio::time::timeout(LINGER, discard));
        }
    }
}
