//! The response body.

use std::{
    fmt, mem,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use pin_project_lite::pin_project;

use crate::admission::Followup;

pin_project! {
    /// The inner service's body, or that of a refusal.
    ///
    /// Frames, trailers and size hints pass through. The request counts as in flight until the body
    /// ends or is dropped.
    pub struct ResponseBody<B> {
        #[pin]
        kind: Kind<B>,
    }
}

pin_project! {
    #[project = KindProjection]
    enum Kind<B> {
        Inner { #[pin] body: B, followup: Option<Box<Followup>> },
        Refusal { bytes: Bytes },
    }
}

impl<B> ResponseBody<B> {
    #[inline]
    pub(crate) fn inner(body: B, followup: Option<Box<Followup>>) -> Self {
        Self {
            kind: Kind::Inner { body, followup },
        }
    }

    pub(crate) fn refusal(bytes: Bytes) -> Self {
        Self {
            kind: Kind::Refusal { bytes },
        }
    }
}

/// An empty body, which layers that answer by themselves, such as CORS, ask for.
impl<B> Default for ResponseBody<B> {
    fn default() -> Self {
        Self::refusal(Bytes::new())
    }
}

impl<B: Body<Data = Bytes>> Body for ResponseBody<B> {
    type Data = Bytes;
    type Error = B::Error;

    #[inline]
    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        Poll::Ready(match self.project().kind.project() {
            KindProjection::Inner { mut body, followup } => {
                let frame = ready!(body.as_mut().poll_frame(cx));
                if let Some(follower) = followup {
                    let (data, has_failed) = match &frame {
                        Some(result) => (result.as_ref().ok(), result.is_err()),
                        None => (None, false),
                    };
                    // A server need not ask again after the trailers.
                    let has_ended = !has_failed
                        && (data.is_none_or(Frame::is_trailers) || body.is_end_stream());
                    follower.follow_body(data, has_ended);
                    followup.take_if(|_| has_ended || has_failed);
                }
                frame
            }
            KindProjection::Refusal { bytes } => {
                (!bytes.is_empty()).then(|| Ok(Frame::data(mem::take(bytes))))
            }
        })
    }

    #[inline]
    fn is_end_stream(&self) -> bool {
        match &self.kind {
            Kind::Inner { body, .. } => body.is_end_stream(),
            Kind::Refusal { bytes } => bytes.is_empty(),
        }
    }

    #[inline]
    fn size_hint(&self) -> SizeHint {
        match &self.kind {
            Kind::Inner { body, .. } => body.size_hint(),
            Kind::Refusal { bytes } => SizeHint::with_exact(bytes.len() as u64),
        }
    }
}

impl<B> fmt::Debug for ResponseBody<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseBody").finish_non_exhaustive()
    }
}
