//! What the server asks of a service, and tells it.

use std::{
    convert::Infallible,
    net::SocketAddr,
    sync::Arc,
    task::{Context, Poll},
};

use bytes::Bytes;
use futures_util::{FutureExt, future::NeverError};
use http::{Request, Response};
use http_body::Body;
use http_body_util::Full;
use tower_service::Service;

use super::Activity;
use crate::{body::Inbound, error::BoxError};

/// A service for one connection. It must always be ready.
pub(crate) trait Serve:
    Service<
        Request<Inbound>,
        Response = Response<<Self as Serve>::Body>,
        Error = Infallible,
        Future: Send + 'static,
    > + Send
    + Unpin
    + 'static
{
    type Body: Body<Data = Bytes, Error: Into<BoxError>> + Send + Unpin + 'static;
}

impl<S, B> Serve for S
where
    S: Service<
            Request<Inbound>,
            Response = Response<B>,
            Error = Infallible,
            Future: Send + 'static,
        >,
    S: Send + Unpin + 'static,
    B: Body<Data = Bytes, Error: Into<BoxError>> + Send + Unpin + 'static,
{
    type Body = B;
}

/// The other end of a connection.
#[derive(Clone)]
pub(crate) struct Client {
    /// It is also in each request's extensions.
    pub(crate) peer: SocketAddr,
    pub(crate) activity: Arc<Activity>,
}

/// In a response's extensions: nothing was done for the request, so the client may safely send it again.
/// An HTTP/2 client is told so by `REFUSED_STREAM`, instead of the response.
#[derive(Clone, Copy)]
pub(crate) struct Unprocessed;

/// A service of small pages, from a function that makes them.
#[derive(Clone)]
pub(crate) struct Pages<F>(pub(crate) F);

impl<F, Page> Service<Request<Inbound>> for Pages<F>
where
    F: Fn(Request<Inbound>) -> Page,
    Page: Future<Output = Response<Full<Bytes>>>,
{
    type Response = Page::Output;
    type Error = Infallible;
    type Future = NeverError<Page>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Inbound>) -> Self::Future {
        self.0(request).never_error()
    }
}
