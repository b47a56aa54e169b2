//! The futures of [`RateLimit`](crate::RateLimit).

use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http::{Request, Response, request::Parts};
use pin_project_lite::pin_project;
use tower_service::Service;

use crate::{
    Headers, Refusal,
    admission::{Gate, Pass},
    body::ResponseBody,
    call::{Call, Protocol, Stop},
};

pub(crate) type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// A refusal is a response.
pub(crate) enum Http {}

impl<B> Protocol<Request<B>> for Http {
    type View = Parts;
    type Refused = Response<Bytes>;

    #[inline]
    fn admit(gate: &Gate<Parts>, request: &mut Request<B>, pass: &Pass) {
        if gate.style.expose_decision
            && let Some(decision) = pass.decision
        {
            request.extensions_mut().insert(decision);
        }
    }

    fn refuse(gate: &Gate<Parts>, request: Request<B>, refusal: Refusal) -> Response<Bytes> {
        gate.style.refuse(&request.into_parts().0, &refusal)
    }
}

/// A refusal is an error.
pub(crate) enum Plain {}

impl<R> Protocol<R> for Plain {
    type View = R;
    type Refused = Refusal;

    fn admit(_: &Gate<R>, _: &mut R, _: &Pass) {}

    fn refuse(_: &Gate<R>, _: R, refusal: Refusal) -> Refusal {
        refusal
    }
}

pin_project! {
    /// The response of a rate-limited HTTP service.
    pub struct ResponseFuture<S, B>
    where
        S: Service<Request<B>>,
    {
        #[pin]
        call: Call<S, Request<B>, Http>,
        headers: Headers,
    }
}

impl<S: Service<Request<B>>, B> ResponseFuture<S, B> {
    #[inline]
    pub(crate) fn new(call: Call<S, Request<B>, Http>, headers: Headers) -> Self {
        Self { call, headers }
    }
}

impl<S, B, ResBody> Future for ResponseFuture<S, B>
where
    S: Service<Request<B>, Response = Response<ResBody>>,
{
    type Output = Result<Response<ResponseBody<ResBody>>, S::Error>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        Poll::Ready(match ready!(this.call.poll(cx)) {
            Ok((response, pass)) => {
                let (mut head, body) = response.into_parts();
                let permits = pass.finish(&mut head, *this.headers);
                Ok(Response::from_parts(
                    head,
                    ResponseBody::inner(body, permits),
                ))
            }
            Err(Stop::Refused(response)) => Ok(response.map(ResponseBody::refusal)),
            Err(Stop::Failed(error)) => Err(error),
        })
    }
}

impl<S: Service<Request<B>>, B> fmt::Debug for ResponseFuture<S, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}

pin_project! {
    /// The response of a rate-limited service whose request is not HTTP.
    pub struct ServiceFuture<S, R>
    where
        S: Service<R>,
    {
        #[pin]
        call: Call<S, R, Plain>,
    }
}

impl<S: Service<R>, R> ServiceFuture<S, R> {
    pub(crate) fn new(call: Call<S, R, Plain>) -> Self {
        Self { call }
    }
}

impl<S: Service<R, Error: Into<BoxError>>, R> Future for ServiceFuture<S, R> {
    type Output = Result<S::Response, BoxError>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        Poll::Ready(match ready!(self.project().call.poll(cx)) {
            Ok((response, _)) => Ok(response),
            Err(Stop::Refused(refusal)) => Err(refusal.into()),
            Err(Stop::Failed(error)) => Err(error.into()),
        })
    }
}

impl<S: Service<R>, R> fmt::Debug for ServiceFuture<S, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServiceFuture").finish_non_exhaustive()
    }
}
