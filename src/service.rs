//! The service that the layer makes.

use std::{
    fmt, mem,
    sync::Arc,
    task::{Context, Poll, Waker},
};

use http::{Request, Response, request::Parts};
use tower_service::Service;

use crate::{
    admission::{Admission, Gate, Holdup, Pass},
    body::ResponseBody,
    call::{Call, Protocol, Stop},
    future::{BoxError, ResponseFuture, ServiceFuture},
};

/// A service behind a [`RateLimitLayer`](crate::RateLimitLayer).
///
/// It is always ready, and waits for the inner service only once a request has been admitted. So a
/// request that is refused or delayed never holds the inner service's capacity, and a refusal does
/// not queue behind a busy backend. The inner service must be `Clone`; put one that is not behind
/// `tower::buffer::Buffer`.
pub struct RateLimit<S, R = Parts> {
    inner: S,
    gate: Arc<Gate<R>>,
}

impl<S, R> RateLimit<S, R> {
    pub(crate) fn new(inner: S, gate: Arc<Gate<R>>) -> Self {
        Self { inner, gate }
    }

    #[inline(always)]
    fn dispatch<Req, P>(&mut self, admission: Admission, mut request: Req) -> Call<S, Req, P>
    where
        S: Service<Req> + Clone,
        P: Protocol<Req, View = R>,
    {
        let gate = &self.gate;
        let pass = match admission {
            Ok(pass) => pass,
            Err(Holdup::Refused(refusal)) => {
                return Call::stopped(Stop::Refused(P::refuse(gate, request, *refusal)));
            }
            Err(Holdup::Pending(deciding)) => {
                return Call::waiting(
                    self.inner.clone(),
                    request,
                    Some(deciding),
                    Pass::default(),
                    gate,
                );
            }
        };
        // Most services are ready at once, and need neither a clone nor a box. One that is not is
        // polled again by the future, with a real waker.
        let readiness = self
            .inner
            .poll_ready(&mut Context::from_waker(Waker::noop()));
        if let Poll::Ready(Ok(())) = readiness {
            P::admit(gate, &mut request, &pass);
            return Call::Called {
                future: self.inner.call(request),
                pass,
            };
        }
        // The instance that was polled has either failed or taken a place in the inner queue.
        let spare = self.inner.clone();
        let polled = mem::replace(&mut self.inner, spare);
        match readiness {
            Poll::Ready(Err(error)) => Call::stopped(Stop::Failed(error)),
            _ => Call::waiting(polled, request, None, pass, gate),
        }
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
        let (head, body) = request.into_parts();
        let admission = self.gate.admit(&head, Some(&head));
        ResponseFuture::new(
            self.dispatch(admission, Request::from_parts(head, body)),
            self.gate.style.headers,
        )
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
        let admission = self.gate.admit(&request, None);
        ServiceFuture::new(self.dispatch(admission, request))
    }
}

impl<S: Clone, R> Clone for RateLimit<S, R> {
    fn clone(&self) -> Self {
        Self::new(self.inner.clone(), self.gate.clone())
    }
}

impl<S: fmt::Debug, R> fmt::Debug for RateLimit<S, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RateLimit")
            .field("inner", &self.inner)
            .finish_non_exhaustive()
    }
}
