//! CORS headers on refusals, so that a page on another origin can read a 429.

use std::env;

use axum::{Router, http::header::AUTHORIZATION, routing::get};
use tokio::net::TcpListener;
use tower::BoxError;
use tower_http::cors::CorsLayer;
use tower_weir::{Quota, RateLimitLayer, key};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let limit = RateLimitLayer::new(Quota::per_minute(1), key::bearer_token());
    let cors = CorsLayer::new()
        .allow_origin(["https://app.example".parse()?])
        .allow_headers([AUTHORIZATION])
        .expose_headers([
            "retry-after".parse()?,
            "x-ratelimit-limit".parse()?,
            "x-ratelimit-remaining".parse()?,
            "x-ratelimit-reset".parse()?,
        ]);

    // The layer that is added last is the outermost.
    let app = Router::new()
        .route("/", get(|| async { "hello\n" }))
        .layer(limit)
        .layer(cors);
    let address = env::var("LISTEN").unwrap_or("127.0.0.1:3000".into());
    Ok(axum::serve(TcpListener::bind(address).await?, app).await?)
}
