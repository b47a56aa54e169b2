//! A paid quota on Redis that fails closed: requests are refused while Redis is down.
//!
//! Start several of these servers, and they share one limit of 1,000 requests a day for each API key.
//!
//! `cargo run --example redis_server --features redis -- 127.0.0.1:3000 redis://127.0.0.1`

use std::time::Duration;

use axum::{Router, routing::get};
use tower::BoxError;
use tower_weir::{OnFailure, Quota, RateLimitLayer, RedisStore, key};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let [_, listen, redis] = <[String; 3]>::try_from(std::env::args().collect::<Vec<_>>())
        .map_err(|_| "give an address and a Redis URL")?;

    // Wait up to two seconds for Redis and then refuse, so that no request is served without being counted.
    let limit = RateLimitLayer::new(
        Quota::per_day(1_000).sliding_log(),
        key::header("x-api-key")?,
    )
    .store("api", RedisStore::connect(redis).await?)
    .on_failure(OnFailure::closed().deadline(Duration::from_secs(2))?);
    let limits = limit.handle();

    let app = Router::new()
        .route("/", get(|| async { "hello\n" }))
        .layer(limit);
    axum::serve(tokio::net::TcpListener::bind(listen).await?, app)
        .with_graceful_shutdown(async { drop(tokio::signal::ctrl_c().await) })
        .await?;
    // Refunds are sent in the background, so wait for the last of them before exiting.
    Ok(limits.flush().await?)
}
