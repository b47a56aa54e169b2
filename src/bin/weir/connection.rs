//! Serving one client connection, in HTTP/1.1 or HTTP/2.

use std::{
    convert::Infallible,
    io,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll},
};

use bytes::Bytes;
use futures_util::TryFutureExt;
use http::{Request, Response, Version};
use http_body::Body;
use hyper::{body::Incoming, service::service_fn};
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::conn::auto,
};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};
use tower_service::Service;

use crate::{BoxError, activity::Overdue, body::Watched, listener::Place, settings::Tuning};

pub(crate) fn builder(tuning: &Tuning) -> auto::Builder<TokioExecutor> {
    let mut builder = auto::Builder::new(TokioExecutor::new());
    // `Activity` keeps the time instead.
    builder
        .http1()
        .header_read_timeout(None)
        .max_buf_size(tuning.max_header_bytes as usize);
    builder
        .http2()
        .max_header_list_size(tuning.max_header_bytes)
        .max_concurrent_streams(256);
    builder
}

/// `service` must always be ready, as the limiter and the admin pages are.
pub(crate) async fn serve<S, B>(
    builder: Arc<auto::Builder<TokioExecutor>>,
    stream: TcpStream,
    place: Place,
    service: S,
) where
    S: Service<
            Request<Incoming>,
            Response = Response<B>,
            Error = Infallible,
            Future: Send + 'static,
        > + Send,
    B: Body<Data = Bytes, Error: Into<BoxError>> + Send + Unpin + 'static,
{
    let activity = place.activity.clone();
    let service = std::cell::RefCell::new(service);
    let service = service_fn({
        let activity = activity.clone();
        move |mut request: Request<Incoming>| {
            let busy = activity.begin();
            if request.version() == Version::HTTP_2 {
                activity.set_multiplexed();
            }
            request.extensions_mut().insert(activity.peer);
            service
                .borrow_mut()
                .call(request)
                .map_ok(|response| response.map(|body| Watched::new(body, busy)))
        }
    });
    let mut connection = pin!(
        builder.serve_connection_with_upgrades(TokioIo::new(Socket { stream, place }), service)
    );
    tokio::select! {
        biased;
        _ = &mut connection => return,
        overdue = activity.overdue() => if overdue == Overdue::Stalled { return },
        () = activity.dismissed.notified() => {}
    }
    // hyper would wait for the rest of a head that may never come.
    if activity.is_awaiting_head() && !activity.is_new() {
        return;
    }
    connection.as_mut().graceful_shutdown();
    tokio::select! {
        _ = connection => {}
        _ = activity.overdue() => {}
    }
}

/// The client's socket. It holds the connection's place, which so lasts through a WebSocket too.
struct Socket {
    stream: TcpStream,
    place: Place,
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let result = Pin::new(&mut self.stream).poll_read(cx, buffer);
        if result.is_ready() {
            self.place.activity.on_read();
        }
        result
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let result = Pin::new(&mut self.stream).poll_write(cx, bytes);
        if result.is_ready() {
            self.place.activity.on_write();
        }
        result
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
