//! The service that the layer makes.

use std::{
    fmt,
    sync::Arc,
    task::{Context, Poll},
};

use http::{Request, Response, request::Parts};
use tower_service::Service;

use crate::{
    body::ResponseBody,
    call::{Call, Inner},
    future::{BoxError, ResponseFuture, ServiceFuture},
    shared::Shared,
};

/// A service behind a [`RateLimitLayer`](crate::RateLimitLayer).
///
/// It is always ready, and waits for the inner service only once a request has been admitted. So a
/// request that is refused or delayed never holds the inner service's capacity, and a refusal does
/// not queue behind a busy backend. The inner service must be `Clone`; put one that is not behind
/// `tower::buffer::Buffer`.
pub struct RateLimit<S, R = Parts> {
    inner: S,
    shared: Arc<Shared<R>>,
}

impl<S, R> RateLimit<S, R> {
    pub(crate) fn new(inner: S, shared: Arc<Shared<R>>) -> Self {
        Self { inner, shared }
    }
}

impl<S, ReqBody, ResBody> Service<Request<ReqBody>> for RateLimit<S>
where
    S: Service<Request<ReqBody>, Response = Response<ResBody>> + Clone,
{
    type Response = Response<ResponseBody<ResBody>>;
    type Error = S::Error;
    type Future = ResponseFuture<S, ReqBody>;

    #[inline]
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        Poll::Ready(Ok(()))
    }

    #[inline]
    fn call(&mut self, request: Request<ReqBody>) -> Self::Future {
        let (mut head, body) = request.into_parts();
        let (mut inner, style) = (Inner::new(&mut self.inner), &self.shared.style);
        // Each arm puts the request together itself. It is large, and would otherwise be copied once more.
        match self.shared.admit((&head, Some(&head)), || inner.is_ready()) {
            Ok(admitted) => {
                admitted.prepare(&mut head, style);
                let future = self.inner.call(Request::from_parts(head, body));
                ResponseFuture::new(Call::Called { future, admitted }, style.headers)
            }
            Err(why) => {
                let call = Call::not_admitted(inner, Request::from_parts(head, body), style, why);
                ResponseFuture::new(call, style.headers)
            }
        }
    }
}

impl<S, R> Service<R> for RateLimit<S, R>
where
    S: Service<R, Error: Into<BoxError>> + Clone,
{
    type Response = S::Response;
    type Error = BoxError;
    type Future = ServiceFuture<S, R>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: R) -> Self::Future {
        let mut inner = Inner::new(&mut self.inner);
        ServiceFuture::new(
            match self.shared.admit((&request, None), || inner.is_ready()) {
                Ok(admitted) => {
                    let future = self.inner.call(request);
                    Call::Called { future, admitted }
                }
                Err(why) => Call::not_admitted(inner, request, &(), why),
            },
        )
    }
}

impl<S: Clone, R> Clone for RateLimit<S, R> {
    fn clone(&self) -> Self {
        Self::new(self.inner.clone(), self.shared.clone())
    }
}

impl<S: fmt::Debug, R> fmt::Debug for RateLimit<S, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RateLimit")
            .field("inner", &self.inner)
            .finish_non_exhaustive()
    }
}
