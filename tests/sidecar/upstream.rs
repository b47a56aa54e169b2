//! The service behind the sidecar.

use std::{convert::Infallible, net::SocketAddr};

use axum::{
    Router,
    body::Body,
    extract::{ConnectInfo, Path, Request, WebSocketUpgrade},
    routing::{any, get},
};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::support::{http::Server, ms};

pub(crate) fn start() -> Server {
    let websocket = async |upgrade: WebSocketUpgrade| {
        upgrade.on_upgrade(async |socket| {
            let (sink, stream) = socket.split();
            let _ = stream.forward(sink).await;
        })
    };
    let events = async || {
        let first = stream::iter([Ok::<_, Infallible>("data: first\n\n")]);
        (
            [("content-type", "text/event-stream")],
            Body::from_stream(first.chain(stream::pending())),
        )
    };
    let mebibytes = async |Path(count): Path<usize>| {
        Body::from_stream(
            stream::repeat(Ok::<_, Infallible>(Bytes::from(vec![7; 1 << 20]))).take(count),
        )
    };
    let count = async |body: Body| {
        body.into_data_stream()
            .try_fold(0, async |sum, bytes| Ok(sum + bytes.len()))
            .await
            .unwrap_or(0)
            .to_string()
    };
    Server::start(
        Router::new()
            .route("/ws", any(websocket))
            .route("/events", get(events))
            .route("/mebibytes/{count}", get(mebibytes))
            .route("/count", any(count))
            .route("/echo", any(async |body: Body| body))
            .route(
                "/sleep/{millis}",
                get(async |Path(millis): Path<u64>| tokio::time::sleep(ms(millis)).await),
            )
            .route(
                "/port",
                get(async |ConnectInfo(peer): ConnectInfo<SocketAddr>| peer.port().to_string()),
            )
            .route(
                "/hop",
                get(async || {
                    [
                        ("connection", "x-private"),
                        ("x-private", "1"),
                        ("keep-alive", "timeout=5"),
                        ("x-public", "1"),
                    ]
                }),
            )
            .fallback(describe),
    )
}

/// The request's head, as it arrived.
async fn describe(request: Request) -> String {
    let headers: String = request
        .headers()
        .iter()
        .map(|(name, value)| format!("{name}: {}\n", value.to_str().unwrap()))
        .collect();
    format!(
        "{} {} {:?}\n{headers}",
        request.method(),
        request.uri(),
        request.version()
    )
}
