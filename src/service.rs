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

    /// The pass, if the request is admitted and the inner service can take it now.
    ///
    /// Most services are ready at once, and need neither a clone nor a box. One that is not is
    /// polled again by the future, with a real waker.
    #[inline(always)]
    fn clear<Req>(&mut self, admission: Admission) -> Result<Pass, Detour<S::Error>>
    where
        S: Service<Req>,
    {
        let pass = admission.map_err(Detour::Held)?;
        let cx = &mut Context::from_waker(Waker::noop());
        match self.inner.poll_ready(cx) {
            Poll::Ready(Ok(())) => Ok(pass),
            Poll::Ready(Err(error)) => Err(Detour::Failed(error)),
            Poll::Pending => Err(Detour::Busy(pass)),
        }
    }

    /// Out of line, so that the usual request is not copied about for the sake of these.
    #[inline(never)]
    fn divert<Req, P>(&mut self, detour: Detour<S::Error>, request: Req) -> Call<S, Req, P>
    where
        S: Service<Req> + Clone,
        P: Protocol<Req, View = R>,
    {
        let Self { inner, gate } = self;
        // The instance that was polled has either failed or taken a place in the inner queue.
        let mut take_polled = || {
            let spare = inner.clone();
            mem::replace(inner, spare)
        };
        match detour {
            Detour::Held(Holdup::Refused(refusal)) => {
                Call::stopped(Stop::Refused(P::refuse(gate, request, *refusal)))
            }
            Detour::Held(Holdup::Pending(deciding)) => {
                let pass = Pass::default();
                Call::waiting(inner.clone(), request, Some(deciding), pass, gate)
            }
            Detour::Busy(pass) => Call::waiting(take_polled(), request, None, pass, gate),
            Detour::Failed(error) => {
                drop(take_polled());
                Call::stopped(Stop::Failed(error))
            }
        }
    }
}

/// Why the inner service cannot be called at once.
enum Detour<E> {
    Held(Holdup),
    Busy(Pass),
    Failed(E),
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
        let headers = self.gate.style.headers;
        let admission = self.gate.admit(&head, Some(&head));
        match self.clear(admission) {
            Ok(pass) => {
                self.gate.style.expose(&mut head.extensions, pass.decision);
                let future = self.inner.call(Request::from_parts(head, body));
                ResponseFuture::new(Call::Called { future, pass }, headers)
            }
            Err(detour) => {
                let call = self.divert(detour, Request::from_parts(head, body));
                ResponseFuture::new(call, headers)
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
        let admission = self.gate.admit(&request, None);
        ServiceFuture::new(match self.clear(admission) {
            Ok(pass) => Call::Called {
                future: self.inner.call(request),
                pass,
            },
            Err(detour) => self.divert(detour, request),
        })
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
