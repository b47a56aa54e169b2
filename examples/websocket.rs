//! A WebSocket that echoes, with limits on each address's open sockets and on its messages.

use std::{env, net::SocketAddr};

use axum::{
    Extension, Router,
    extract::{
        ConnectInfo, State,
        ws::{CloseFrame, Message, WebSocketUpgrade, close_code},
    },
    response::Response,
    routing::get,
};
use tokio::net::TcpListener;
use tower::BoxError;
use tower_weir::{InFlight, Limiter, Quota, RateLimitLayer, Receipt, Rule, key::ClientIp};

async fn echo(
    State(messages): State<Limiter>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    Extension(receipt): Extension<Receipt>,
    upgrade: WebSocketUpgrade,
) -> Response {
    let (client, place) = (ClientIp::new().key_of(peer.ip()), receipt.hold());
    upgrade.on_upgrade(async move |mut socket| {
        let _place = place;
        while let Some(Ok(message)) = socket.recv().await {
            if !messages.check(&client).is_allowed() {
                let (code, reason) = (close_code::POLICY, "too many messages".into());
                let close = Message::Close(Some(CloseFrame { code, reason }));
                return drop(socket.send(close).await);
            }
            if matches!(message, Message::Text(_)) && socket.send(message).await.is_err() {
                return;
            }
        }
    })
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let sockets = Rule::in_flight("sockets", InFlight::max(2), ClientIp::new().key());
    let app = Router::new()
        .route("/", get(echo))
        .layer(RateLimitLayer::from_rules([sockets])?.expose_receipt())
        .with_state(Limiter::new(Quota::per_minute(5).sliding_log()))
        .into_make_service_with_connect_info::<SocketAddr>();
    let address = env::var("LISTEN").unwrap_or("127.0.0.1:3000".into());
    Ok(axum::serve(TcpListener::bind(address).await?, app).await?)
}
