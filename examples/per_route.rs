//! Nested layers: a tight limit on one route, inside a wider limit on the whole app.
//!
//! Each layer charges by itself, so a request that the route refuses still counts against the app's limit.

mod common;

use axum::{Router, routing::get};
use tower_weir::{Quota, RateLimitLayer, key};

#[tokio::main]
async fn main() -> Result<(), tower::BoxError> {
    let report = RateLimitLayer::new(Quota::per_hour(2), key::client_ip());
    let app = Router::new()
        .route("/", get(|| async { "home" }))
        .route("/report", get(|| async { "report" }).layer(report))
        .layer(RateLimitLayer::new(
            Quota::per_minute(1).burst(6),
            key::client_ip(),
        ));

    let server = common::serve(app).await?;
    common::show(server, 3, "GET /report", &[]).await?;
    common::show(server, 4, "GET /", &[]).await
}
