//! Near the limit, reads are shed so that writes still pass.

mod common;

use axum::{Router, routing::get};
use http::Method;
use tower_weir::{Overload, Priority, Quota, RateLimitLayer, key};

#[tokio::main]
async fn main() -> Result<(), tower::BoxError> {
    let limit = RateLimitLayer::new(Quota::per_hour(6), key::global())
        .overload(Overload::shed())
        .priority(|req| {
            if req.method == Method::GET {
                Priority::Low
            } else {
                Priority::Critical
            }
        });
    let app = Router::new()
        .route(
            "/orders",
            get(|| async { "list" }).post(|| async { "placed" }),
        )
        .layer(limit);

    let server = common::serve(app).await?;
    common::show(server, 5, "GET /orders", &[]).await?;
    common::show(server, 4, "POST /orders", &[]).await
}
