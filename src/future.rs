//! The futures of [`RateLimit`](crate::RateLimit).

use std::{
    fmt, mem,
    pin::Pin,
    task::{Context, Poll},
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
        gate.style.expose(request.extensions_mut(), pass.decision);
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
        let headers = *this.headers;
        let respond = |mut response: Response<ResBody>, pass: &mut Pass| {
            if pass.has_sequel() {
                return Ok(follow_up(response, mem::take(pass), headers));
            }
            if let Some(decision) = &pass.decision {
                headers.write_decision(response.headers_mut(), decision);
            }
            Ok(response.map(|body| ResponseBody::inner(body, None)))
        };
        this.call.poll(cx, respond, |stop| match stop {
            Stop::Refused(response) => Ok(response.map(ResponseBody::refusal)),
            Stop::Failed(error) => Err(error),
        })
    }
}

#[inline(never)]
fn follow_up<B>(response: Response<B>, pass: Pass, headers: Headers) -> Response<ResponseBody<B>> {
    let (mut head, body) = response.into_parts();
    let permits = pass.finish(&mut head, headers);
    Response::from_parts(head, ResponseBody::inner(body, permits))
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
        let respond = |response, pass: &mut Pass| {
            *pass = Pass::default();
            Ok(response)
        };
        self.project().call.poll(cx, respond, |stop| match stop {
            Stop::Refused(refusal) => Err(refusal.into()),
            Stop::Failed(error) => Err(error.into()),
        })
    }
}

impl<S: Service<R>, R> fmt::Debug for ServiceFuture<S, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServiceFuture").finish_non_exhaustive()
    }
}
