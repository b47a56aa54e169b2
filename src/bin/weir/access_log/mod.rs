//! A line for each request.

mod line;
mod writer;

use std::{
    convert::Infallible,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use http::{Request, Response};
use pin_project_lite::pin_project;
use tower_service::Service;

use self::line::Line;
pub(crate) use self::writer::AccessLog;

/// Logs the requests of `inner`, if there is a log.
pub(crate) struct Logged<S> {
    pub(crate) inner: S,
    pub(crate) log: Option<Arc<AccessLog>>,
}

impl<S, B, ResBody> Service<Request<B>> for Logged<S>
where
    S: Service<Request<B>, Response = Response<ResBody>, Error = Infallible>,
{
    type Response = S::Response;
    type Error = Infallible;
    type Future = Logging<S::Future>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let Some(log) = &self.log else {
            return Logging {
                response: self.inner.call(request),
                line: None,
            };
        };
        let (head, body) = request.into_parts();
        Logging {
            line: Some(Line::begin(log, &head)),
            response: self.inner.call(Request::from_parts(head, body)),
        }
    }
}

pin_project! {
    pub(crate) struct Logging<F> {
        #[pin]
        response: F,
        line: Option<Box<Line>>,
    }
}

impl<F: Future<Output = Result<Response<B>, Infallible>>, B> Future for Logging<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        let Ok(mut response) = ready!(this.response.poll(cx));
        if let Some(mut line) = this.line.take() {
            line.end(response.status(), response.extensions_mut().remove());
        }
        Poll::Ready(Ok(response))
    }
}
