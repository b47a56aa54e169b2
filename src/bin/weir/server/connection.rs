//! Serving one client connection, in HTTP/1.1 or HTTP/2.

use std::{convert::Infallible, pin::pin, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::TryFutureExt;
use http::{Request, Response, Version};
use http_body::Body;
use hyper::{body::Incoming, service::service_fn};
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::conn::auto,
};
use tokio::net::TcpStream;
use tower_service::Service;

use super::{
    activity::{Activity, Ending},
    registry::Registration,
    socket::Socket,
};
use crate::{body::Watched, error::BoxError, settings::Tuning};

/// How long draining waits for a request whose head has begun to arrive.
const HEAD_GRACE: Duration = Duration::from_millis(500);

pub(super) fn builder(tuning: &Tuning) -> auto::Builder<TokioExecutor> {
    let mut builder = auto::Builder::new(TokioExecutor::new());
    // `Activity` keeps the time instead.
    builder
        .http1()
        .header_read_timeout(None)
        .max_buf_size(tuning.max_header_bytes as usize);
    builder
        .http2()
        .max_header_list_size(tuning.max_header_bytes)
        .max_concurrent_streams(256)
        // A delayed upload fills its own window, and must leave the connection's for the others.
        .initial_stream_window_size(256 << 10)
        .initial_connection_window_size(16 << 20);
    builder
}

/// `service` must always be ready, as the limiter and the admin pages are.
pub(super) async fn serve<S, B>(
    builder: Arc<auto::Builder<TokioExecutor>>,
    stream: TcpStream,
    registration: Registration,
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
    let activity = registration.activity.clone();
    let service = std::cell::RefCell::new(service);
    let service = service_fn({
        let activity = activity.clone();
        move |mut request: Request<Incoming>| {
            let busy = activity.begin();
            activity.on_request(
                request.version() == Version::HTTP_2,
                !request.body().is_end_stream(),
            );
            request.extensions_mut().insert(activity.peer);
            service
                .borrow_mut()
                .call(request)
                .map_ok(|response| response.map(|body| Watched::new(body, busy)))
        }
    });
    let mut connection =
        pin!(builder.serve_connection_with_upgrades(
            TokioIo::new(Socket::new(stream, registration)),
            service
        ));
    // In a task of its own, so that requests do not each poll its timer and its signals.
    let mut watch = tokio::spawn(watch(activity.clone()));
    let ending = tokio::select! {
        biased;
        _ = &mut connection => return watch.abort(),
        ending = &mut watch => ending,
    };
    // hyper would wait for the rest of a head that may never come.
    if !matches!(ending, Ok(Ending::Graceful)) || activity.is_awaiting_head() {
        return;
    }
    connection.as_mut().graceful_shutdown();
    tokio::select! {
        _ = connection => {}
        _ = activity.overdue() => {}
    }
}

/// Waits until the connection should close.
async fn watch(activity: Arc<Activity>) -> Ending {
    let drained = async {
        activity.draining.notified().await;
        if activity.is_awaiting_head() {
            tokio::time::sleep(HEAD_GRACE).await;
        }
    };
    tokio::select! {
        ending = activity.overdue() => ending,
        () = activity.evicted.notified() => Ending::Graceful,
        () = drained => Ending::Graceful,
    }
}
