//! Serving HTTP/1.1.

use std::{
    cell::RefCell,
    convert::Infallible,
    pin::Pin,
    task::{Context, Poll, ready},
};

use http::{Request, Response};
use http_body::Body;
use http_body_util::Either;
use hyper::{
    body::Incoming,
    server::conn::http1::{Builder, UpgradeableConnection},
};
use hyper_util::rt::TokioIo;
use pin_project_lite::pin_project;

use super::{Busy, Client, Serve, socket::Socket};
use crate::body::Guarded;

pub(super) type Connection<S> = UpgradeableConnection<TokioIo<Socket>, Adapter<S>>;

pub(super) fn open<S: Serve>(socket: Socket, client: Client, service: S) -> Connection<S> {
    let max_head = client.activity.tuning.max_header_bytes as usize;
    let service = RefCell::new(service);
    Builder::new()
        // `Activity` keeps the time instead.
        .header_read_timeout(None)
        .max_header_size(max_head)
        .max_buf_size(max_head)
        .serve_connection(TokioIo::new(socket), Adapter { client, service })
        .with_upgrades()
}

/// A service as hyper calls it.
pub(super) struct Adapter<S> {
    client: Client,
    service: RefCell<S>,
}

impl<S: Serve> hyper::service::Service<Request<Incoming>> for Adapter<S> {
    type Response = Response<Guarded<S::Body, Option<Busy>>>;
    type Error = Infallible;
    type Future = Responding<S::Future>;

    fn call(&self, mut request: Request<Incoming>) -> Self::Future {
        let Client { peer, activity } = &self.client;
        let busy = Some(activity.begin());
        activity.set_uploading(!request.body().is_end_stream());
        request.extensions_mut().insert(*peer);
        let response = self.service.borrow_mut().call(request.map(Either::Left));
        Responding { response, busy }
    }
}

pin_project! {
    /// Keeps the connection busy until the response's body ends.
    pub(super) struct Responding<F> {
        #[pin]
        response: F,
        busy: Option<Busy>,
    }
}

impl<F: Future<Output = Result<Response<B>, Infallible>>, B> Future for Responding<F> {
    type Output = Result<Response<Guarded<B, Option<Busy>>>, Infallible>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let Ok(response) = ready!(this.response.poll(cx));
        Poll::Ready(Ok(response.map(|body| Guarded::new(body, this.busy.take()))))
    }
}
