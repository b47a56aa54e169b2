//! One request's way to the inner service: the wait for admission, then for readiness.

use std::{
    mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker, ready},
};

use bytes::Bytes;
use http::{Request, Response};
use pin_project_lite::pin_project;
use tower_service::Service;

use crate::{
    Refusal,
    admission::{Admitted, NotAdmitted, Waiter},
    http::style::Style,
};

/// What differs between HTTP and other requests.
pub(crate) trait Protocol<Req>: Clone {
    /// What a refusal becomes.
    type Refused;

    /// Gets a request that has waited ready for the inner service.
    fn prepare(&self, request: Req, admitted: &Admitted) -> Req;
    fn refuse(&self, request: Req, refusal: Refusal) -> Self::Refused;
}

/// Over HTTP, a refusal is a response.
impl<B> Protocol<Request<B>> for Arc<Style> {
    type Refused = Response<Bytes>;

    fn prepare(&self, request: Request<B>, admitted: &Admitted) -> Request<B> {
        let (mut head, body) = request.into_parts();
        admitted.prepare(&mut head, self);
        Request::from_parts(head, body)
    }

    fn refuse(&self, request: Request<B>, refusal: Refusal) -> Response<Bytes> {
        self.respond(&request.into_parts().0, &refusal)
    }
}

/// Otherwise it is an error.
impl<Req> Protocol<Req> for () {
    type Refused = Refusal;

    fn prepare(&self, request: Req, _: &Admitted) -> Req {
        request
    }

    fn refuse(&self, _: Req, refusal: Refusal) -> Refusal {
        refusal
    }
}

pin_project! {
    #[project = CallProjection]
    pub(crate) enum Call<S, Req, P>
    where
        S: Service<Req>,
        P: Protocol<Req>,
    {
        Called { #[pin] future: S::Future, admitted: Admitted },
        // The rest are boxed, so that a request that goes at once does not pay for their size.
        Waiting { waiting: Box<Parked<S, Req, P>> },
        Refused { refused: Option<Box<P::Refused>> },
        Failed { error: Option<Box<S::Error>> },
    }
}

/// What the inner service will be called with, once the request's wait is over.
pub(crate) struct Parked<S, Req, P> {
    service: S,
    request: Option<Req>,
    protocol: P,
    waiter: Box<Waiter>,
}

/// The inner service, and what it said if it was asked to take a request and could not.
pub(crate) struct Inner<'a, S: Service<Req>, Req> {
    service: &'a mut S,
    unready: Option<Poll<S::Error>>,
}

impl<'a, S: Service<Req>, Req> Inner<'a, S, Req> {
    #[inline]
    pub(crate) fn new(service: &'a mut S) -> Self {
        Self {
            service,
            unready: None,
        }
    }

    /// Most services are ready at once, and need neither a clone nor a box. One that is not is polled
    /// again by the future, with a real waker.
    #[inline]
    pub(crate) fn is_ready(&mut self) -> bool {
        self.unready = match (self.service).poll_ready(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(Ok(())) => return true,
            Poll::Ready(Err(error)) => Some(Poll::Ready(error)),
            Poll::Pending => Some(Poll::Pending),
        };
        false
    }
}

const POLLED_AGAIN: &str = "a rate-limited call was polled after it finished";

impl<S: Service<Req> + Clone, Req, P: Protocol<Req>> Call<S, Req, P> {
    #[cold]
    pub(crate) fn not_admitted(
        inner: Inner<'_, S, Req>,
        request: Req,
        protocol: &P,
        why: NotAdmitted,
    ) -> Self {
        let waiter = match why {
            NotAdmitted::Refused(refusal) => {
                return Self::refused(protocol.refuse(request, refusal));
            }
            NotAdmitted::Waiting(waiter) => waiter,
        };
        let mut service = inner.service.clone();
        if inner.unready.is_some() {
            // The instance that was polled has either failed or taken a place in the inner queue.
            mem::swap(inner.service, &mut service);
        }
        if let Some(Poll::Ready(error)) = inner.unready {
            return Self::failed(error);
        }
        Self::Waiting {
            waiting: Box::new(Parked {
                service,
                request: Some(request),
                protocol: protocol.clone(),
                waiter,
            }),
        }
    }
}

impl<S: Service<Req>, Req, P: Protocol<Req>> Call<S, Req, P> {
    fn refused(refused: P::Refused) -> Self {
        Self::Refused {
            refused: Some(Box::new(refused)),
        }
    }

    fn failed(error: S::Error) -> Self {
        Self::Failed {
            error: Some(Box::new(error)),
        }
    }

    /// Drives the call, and ends with `respond` or `refuse`. These are closures and not an enum to
    /// match on, because each wrapping of a response would copy it.
    #[inline]
    pub(crate) fn poll<T, E>(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        respond: impl FnOnce(S::Response, &mut Admitted) -> T,
        refuse: impl FnOnce(P::Refused) -> Result<T, E>,
    ) -> Poll<Result<T, E>>
    where
        S::Error: Into<E>,
    {
        if matches!(*self, Self::Waiting { .. }) {
            ready!(self.as_mut().poll_wait(cx));
        }
        match self.project() {
            CallProjection::Called { future, admitted } => match future.poll(cx) {
                Poll::Ready(Ok(response)) => Poll::Ready(Ok(respond(response, admitted))),
                Poll::Ready(Err(error)) => {
                    *admitted = Admitted::default();
                    Poll::Ready(Err(error.into()))
                }
                Poll::Pending => Poll::Pending,
            },
            CallProjection::Refused { refused } => {
                Poll::Ready(refuse(*refused.take().expect(POLLED_AGAIN)))
            }
            CallProjection::Failed { error } => {
                Poll::Ready(Err((*error.take().expect(POLLED_AGAIN)).into()))
            }
            CallProjection::Waiting { .. } => Poll::Pending,
        }
    }

    #[cold]
    fn poll_wait(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        if let CallProjection::Waiting { waiting } = self.as_mut().project() {
            let next = ready!(waiting.poll_call(cx));
            self.set(next);
        }
        Poll::Ready(())
    }
}

impl<S: Service<Req>, Req, P: Protocol<Req>> Parked<S, Req, P> {
    fn poll_call(&mut self, cx: &mut Context<'_>) -> Poll<Call<S, Req, P>> {
        if let Err(refusal) = ready!(self.waiter.poll(cx)) {
            let request = self.request.take().expect(POLLED_AGAIN);
            return Poll::Ready(Call::refused(self.protocol.refuse(request, refusal)));
        }
        if let Err(error) = ready!(self.service.poll_ready(cx)) {
            return Poll::Ready(Call::failed(error));
        }
        let request = self.request.take().expect(POLLED_AGAIN);
        let admitted = self.waiter.finish();
        let future = self.service.call(self.protocol.prepare(request, &admitted));
        Poll::Ready(Call::Called { future, admitted })
    }
}
