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
    admission::{Admitted, Deciding, NotAdmitted},
    http::style::Style,
};

/// What differs between HTTP and other requests.
pub(crate) trait Protocol<Req>: Clone {
    /// What a refusal becomes.
    type Refused;

    /// Gets an admitted request ready for the inner service.
    fn prepare(&self, request: &mut Req, admitted: &Admitted);
    fn refuse(&self, request: Req, refusal: Refusal) -> Self::Refused;
}

/// Over HTTP, a refusal is a response.
impl<B> Protocol<Request<B>> for Arc<Style> {
    type Refused = Response<Bytes>;

    #[inline]
    fn prepare(&self, request: &mut Request<B>, admitted: &Admitted) {
        self.expose(request.extensions_mut(), admitted.decision());
        admitted.expose_receipt(request.extensions_mut());
    }

    fn refuse(&self, request: Request<B>, refusal: Refusal) -> Response<Bytes> {
        self.respond(&request.into_parts().0, &refusal)
    }
}

/// Otherwise it is an error.
impl<Req> Protocol<Req> for () {
    type Refused = Refusal;

    fn prepare(&self, _: &mut Req, _: &Admitted) {}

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
        Waiting { waiting: Box<Waiting<S, Req, P>> },
        Refused { refused: Option<Box<P::Refused>> },
        Failed { error: Option<Box<S::Error>> },
    }
}

pub(crate) struct Waiting<S, Req, P> {
    service: S,
    request: Option<Req>,
    protocol: P,
    /// Until this ends, `admitted` is empty.
    deciding: Option<Deciding>,
    admitted: Admitted,
}

/// `admitted` is taken when the inner service is called, so any that is left was not served.
impl<S, Req, P> Drop for Waiting<S, Req, P> {
    fn drop(&mut self) {
        mem::take(&mut self.admitted).abandon();
    }
}

const POLLED_AGAIN: &str = "a rate-limited call was polled after it finished";

impl<S: Service<Req> + Clone, Req, P: Protocol<Req>> Call<S, Req, P> {
    /// Calls `inner` if the request is admitted and `inner` can take it now.
    ///
    /// Most services are ready at once, and need neither a clone nor a box. One that is not is
    /// polled again by the future, with a real waker.
    #[inline]
    pub(crate) fn start(
        inner: &mut S,
        mut request: Req,
        protocol: &P,
        admission: Result<Admitted, NotAdmitted>,
    ) -> Self {
        let admitted = match admission {
            Ok(admitted) => admitted,
            Err(why) => return Self::not_admitted(inner, request, protocol, why),
        };
        match inner.poll_ready(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(Ok(())) => {
                protocol.prepare(&mut request, &admitted);
                let future = inner.call(request);
                Self::Called { future, admitted }
            }
            readiness => Self::not_ready(inner, request, protocol, admitted, readiness),
        }
    }

    #[cold]
    fn not_admitted(inner: &S, request: Req, protocol: &P, why: NotAdmitted) -> Self {
        match why {
            NotAdmitted::Refused(refusal) => Self::refused(protocol.refuse(request, refusal)),
            NotAdmitted::Waiting(deciding) => Self::waiting(Waiting {
                service: inner.clone(),
                request: Some(request),
                protocol: protocol.clone(),
                deciding: Some(deciding),
                admitted: Admitted::default(),
            }),
        }
    }

    #[cold]
    fn not_ready(
        inner: &mut S,
        request: Req,
        protocol: &P,
        admitted: Admitted,
        readiness: Poll<Result<(), S::Error>>,
    ) -> Self {
        // The instance that was polled has either failed or taken a place in the inner queue.
        let spare = inner.clone();
        let service = mem::replace(inner, spare);
        match readiness {
            Poll::Ready(Err(error)) => {
                admitted.abandon();
                Self::failed(error)
            }
            _ => Self::waiting(Waiting {
                service,
                request: Some(request),
                protocol: protocol.clone(),
                deciding: None,
                admitted,
            }),
        }
    }
}

impl<S: Service<Req>, Req, P: Protocol<Req>> Call<S, Req, P> {
    fn waiting(waiting: Waiting<S, Req, P>) -> Self {
        Self::Waiting {
            waiting: Box::new(waiting),
        }
    }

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

impl<S: Service<Req>, Req, P: Protocol<Req>> Waiting<S, Req, P> {
    fn poll_call(&mut self, cx: &mut Context<'_>) -> Poll<Call<S, Req, P>> {
        if let Some(deciding) = &mut self.deciding {
            match ready!(deciding.as_mut().poll(cx)) {
                Ok(admitted) => (self.admitted, self.deciding) = (admitted, None),
                Err(refusal) => {
                    let request = self.request.take().expect(POLLED_AGAIN);
                    return Poll::Ready(Call::refused(self.protocol.refuse(request, refusal)));
                }
            }
        }
        if let Err(error) = ready!(self.service.poll_ready(cx)) {
            return Poll::Ready(Call::failed(error));
        }
        let mut request = self.request.take().expect(POLLED_AGAIN);
        self.protocol.prepare(&mut request, &self.admitted);
        Poll::Ready(Call::Called {
            future: self.service.call(request),
            admitted: mem::take(&mut self.admitted),
        })
    }
}
