//! Your own JSON body for refusals, to match the app's other errors.

use std::env;

use axum::{
    Router,
    http::{HeaderValue, header::CONTENT_TYPE},
    routing::get,
};
use serde_json::json;
use tokio::net::TcpListener;
use tower::BoxError;
use tower_weir::{Quota, RateLimitLayer, Reason, key};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let limit = RateLimitLayer::new(Quota::per_minute(1), key::global());
    // The usual response comes with its status, `Retry-After` and the limit headers.
    let limit = limit.on_refusal(|_request, refusal, mut response| {
        let code = match refusal.reason() {
            Reason::OverLimit => "rate_limited",
            Reason::MissingKey => "bad_request",
            _ => "unavailable",
        };
        let body = json!({ "error": { "code": code, "message": refusal.to_string() } });
        let json = HeaderValue::from_static("application/json");
        response.headers_mut().insert(CONTENT_TYPE, json);
        response.map(|_| body.to_string().into())
    });

    let app = Router::new()
        .route("/", get(|| async { "hello\n" }))
        .layer(limit);
    let address = env::var("LISTEN").unwrap_or("127.0.0.1:3000".into());
    Ok(axum::serve(TcpListener::bind(address).await?, app).await?)
}
