//! One request's way to the inner service: the wait for admission, then for readiness.

use std::{
    mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use pin_project_lite::pin_project;
use tower_service::Service;

use crate::{
    Refusal,
    admission::{Deciding, Gate, Pass},
};

/// What differs between HTTP and other requests.
pub(crate) trait Protocol<Req> {
    /// What the layer's closures are given.
    type View;
    /// What a refusal becomes.
    type Refused;

    fn admit(gate: &Gate<Self::View>, request: &mut Req, pass: &Pass);
    fn refuse(gate: &Gate<Self::View>, request: Req, refusal: Refusal) -> Self::Refused;
}

/// How a call ends if the inner service gives no response.
pub(crate) enum Stop<Refused, E> {
    Refused(Refused),
    Failed(E),
}

pin_project! {
    #[project = CallProjection]
    pub(crate) enum Call<S, Req, P>
    where
        S: Service<Req>,
        P: Protocol<Req>,
    {
        Called { #[pin] future: S::Future, pass: Pass },
        // Boxed, so that a request that goes at once does not pay for the size of these.
        Waiting { waiting: Box<Waiting<S, Req, P::View>> },
        Stopped { stop: Option<Box<Stop<P::Refused, S::Error>>> },
    }
}

pub(crate) struct Waiting<S, Req, View> {
    service: S,
    request: Option<Req>,
    deciding: Option<Deciding>,
    pass: Pass,
    gate: Arc<Gate<View>>,
}

impl<S: Service<Req>, Req, P: Protocol<Req>> Call<S, Req, P> {
    pub(crate) fn stopped(stop: Stop<P::Refused, S::Error>) -> Self {
        Self::Stopped {
            stop: Some(Box::new(stop)),
        }
    }

    /// Waits for `deciding` if there is one, or else holds `pass`, until `service` is ready.
    pub(crate) fn waiting(
        service: S,
        request: Req,
        deciding: Option<Deciding>,
        pass: Pass,
        gate: &Arc<Gate<P::View>>,
    ) -> Self {
        Self::Waiting {
            waiting: Box::new(Waiting {
                service,
                request: Some(request),
                deciding,
                pass,
                gate: gate.clone(),
            }),
        }
    }

    /// Drives the call, and ends with `respond` or `stopped`. These are closures and not a `Result`
    /// to match on, because each wrapping of a response would copy it.
    #[inline(always)]
    pub(crate) fn poll<T>(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        respond: impl FnOnce(S::Response, &mut Pass) -> T,
        stopped: impl FnOnce(Stop<P::Refused, S::Error>) -> T,
    ) -> Poll<T> {
        if matches!(*self, Self::Waiting { .. }) {
            ready!(self.as_mut().poll_wait(cx));
        }
        match self.project() {
            CallProjection::Called { future, pass } => match future.poll(cx) {
                Poll::Ready(Ok(response)) => Poll::Ready(respond(response, pass)),
                Poll::Ready(Err(error)) => {
                    *pass = Pass::default();
                    Poll::Ready(stopped(Stop::Failed(error)))
                }
                Poll::Pending => Poll::Pending,
            },
            CallProjection::Stopped { stop } => {
                Poll::Ready(stopped(*stop.take().expect(POLLED_AGAIN)))
            }
            CallProjection::Waiting { .. } => Poll::Pending,
        }
    }

    #[inline(never)]
    fn poll_wait(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        if let CallProjection::Waiting { waiting } = self.as_mut().project() {
            let next = ready!(waiting.poll_call(cx));
            self.set(next);
        }
        Poll::Ready(())
    }
}

const POLLED_AGAIN: &str = "a rate-limited call was polled after it finished";

impl<S: Service<Req>, Req, View> Waiting<S, Req, View> {
    fn poll_call<P: Protocol<Req, View = View>>(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Call<S, Req, P>> {
        if let Some(deciding) = &mut self.deciding {
            match ready!(deciding.as_mut().poll(cx)) {
                Ok(pass) => (self.pass, self.deciding) = (pass, None),
                Err(refusal) => {
                    let request = self.request.take().expect(POLLED_AGAIN);
                    return Poll::Ready(Call::stopped(Stop::Refused(P::refuse(
                        &self.gate, request, refusal,
                    ))));
                }
            }
        }
        if let Err(error) = ready!(self.service.poll_ready(cx)) {
            return Poll::Ready(Call::stopped(Stop::Failed(error)));
        }
        let mut request = self.request.take().expect(POLLED_AGAIN);
        P::admit(&self.gate, &mut request, &self.pass);
        Poll::Ready(Call::Called {
            future: self.service.call(request),
            pass: mem::take(&mut self.pass),
        })
    }
}
