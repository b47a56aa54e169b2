//! Forward auth: applies the ordinary rules for a gateway that asks about each of its requests.

mod answer;
mod original;

use std::{
    convert::Infallible,
    future::{Ready, ready},
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Request, Response, StatusCode};
use http_body::Body;
use http_body_util::{Empty, Full};
use tower_service::Service;
use tower_weir::__sidecar::Throttle;

use crate::{
    body::{Inbound, text},
    settings::{Gateway, Latest},
};

/// Rebuilds the request that a gateway's call describes, and passes it to `limiter`.
pub(crate) struct ForwardAuth<S> {
    pub(crate) limiter: S,
    pub(crate) gateway: Gateway,
    pub(crate) latest: Latest,
}

impl<S, B> Service<Request<Inbound>> for ForwardAuth<S>
where
    S: Service<Request<()>, Response = Response<B>, Error = Infallible, Future: Send + 'static>,
    B: Body<Data = Bytes, Error = Infallible> + Send,
{
    type Response = Response<Full<Bytes>>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.limiter.poll_ready(cx)
    }

    fn call(&mut self, call: Request<Inbound>) -> Self::Future {
        let ((mut head, _), gateway, setup) = (call.into_parts(), self.gateway, self.latest.load());
        if !setup.config.client_ip().is_from_trusted_proxy(&head) {
            return fail(
                StatusCode::FORBIDDEN,
                "only a gateway in `trusted_proxies` may ask",
            );
        }
        if let Err(why) = original::restore(&mut head, gateway, &setup) {
            return fail(StatusCode::BAD_REQUEST, &why);
        }
        let response = self.limiter.call(Request::from_parts(head, ()));
        Box::pin(async move { Ok(answer::for_gateway(response.await?, gateway).await) })
    }
}

/// A gateway seldom shows the body of an error response, so the reason is logged too.
#[cold]
fn fail(
    status: StatusCode,
    why: &str,
) -> BoxFuture<'static, Result<Response<Full<Bytes>>, Infallible>> {
    static WARNING: Throttle = Throttle::new(Duration::from_secs(10));
    if WARNING.is_due() {
        tracing::warn!(why, "a forward auth call cannot be answered");
    }
    Box::pin(ready(Ok(text(status, format!("{why}\n")))))
}

/// The service behind the limiter.
#[derive(Clone)]
pub(crate) struct Allow;

impl Service<Request<()>> for Allow {
    type Response = Response<Empty<Bytes>>;
    type Error = Infallible;
    type Future = Ready<Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: Request<()>) -> Self::Future {
        ready(Ok(Response::default()))
    }
}
