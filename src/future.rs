//! The futures of [`RateLimit`](crate::RateLimit).

use std::{
    fmt, mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use http::{Request, Response};
use pin_project_lite::pin_project;
use tower_service::Service;

use crate::{Headers, admission::Admitted, body::ResponseBody, call::Call, http::style::Style};

pub(crate) type BoxError = Box<dyn std::error::Error + Send + Sync>;

pin_project! {
    /// The response of a rate-limited HTTP service.
    pub struct ResponseFuture<S, B>
    where
        S: Service<Request<B>>,
    {
        #[pin]
        call: Call<S, Request<B>, Arc<Style>>,
        headers: Headers,
    }
}

impl<S: Service<Request<B>>, B> ResponseFuture<S, B> {
    #[inline]
    pub(crate) fn new(call: Call<S, Request<B>, Arc<Style>>, headers: Headers) -> Self {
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
        let respond = |mut response: Response<ResBody>, admitted: &mut Admitted| {
            if admitted.reads_response() {
                return finish(response, mem::take(admitted), headers);
            }
            admitted.write(&mut response, headers);
            response.map(|body| ResponseBody::inner(body, None))
        };
        (this.call).poll(
            cx,
            respond,
            |refusal| Ok(refusal.map(ResponseBody::refusal)),
        )
    }
}

/// Apart from the usual response, because taking a response apart copies it.
#[cold]
fn finish<B>(
    response: Response<B>,
    admitted: Admitted,
    headers: Headers,
) -> Response<ResponseBody<B>> {
    let (response, followup) = admitted.finish(response, headers);
    response.map(|body| ResponseBody::inner(body, followup))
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
        call: Call<S, R, ()>,
    }
}

impl<S: Service<R>, R> ServiceFuture<S, R> {
    pub(crate) fn new(call: Call<S, R, ()>) -> Self {
        Self { call }
    }
}

impl<S: Service<R, Error: Into<BoxError>>, R> Future for ServiceFuture<S, R> {
    type Output = Result<S::Response, BoxError>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.poll_obeying(cx, |_| None)
    }
}

impl<S: Service<R, Error: Into<BoxError>>, R> ServiceFuture<S, R> {
    /// `pause` reads the pause that a response asks for.
    pub(crate) fn poll_obeying(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        pause: impl FnOnce(&S::Response) -> Option<Duration>,
    ) -> Poll<Result<S::Response, BoxError>> {
        let respond = |response, admitted: &mut Admitted| {
            mem::take(admitted).pause(|| pause(&response));
            response
        };
        (self.project().call).poll(cx, respond, |refusal| Err(refusal.into()))
    }
}

impl<S: Service<R>, R> fmt::Debug for ServiceFuture<S, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServiceFuture").finish_non_exhaustive()
    }
}
