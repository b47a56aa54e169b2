//! Refusals that a page on another origin can read: put `CorsLayer` outside the limit.

mod common;

use axum::{Router, routing::get};
use http::{
    HeaderName, HeaderValue,
    header::{ACCESS_CONTROL_ALLOW_ORIGIN, AUTHORIZATION, RETRY_AFTER},
};
use tower_http::cors::CorsLayer;
use tower_weir::{Quota, RateLimitLayer, key};

const PAGE: &str = "https://app.example";

#[tokio::main]
async fn main() -> Result<(), tower::BoxError> {
    let limit_headers = [
        "x-ratelimit-limit",
        "x-ratelimit-remaining",
        "x-ratelimit-reset",
    ];
    let mut exposed = limit_headers.map(HeaderName::from_static).to_vec();
    exposed.push(RETRY_AFTER);
    let cors = CorsLayer::new()
        .allow_origin([HeaderValue::from_static(PAGE)])
        .allow_headers([AUTHORIZATION])
        .expose_headers(exposed);

    // The layer that is added last is the outermost. It answers preflights before they are counted,
    // and adds its headers to refusals.
    let app = Router::new()
        .route("/", get(|| async { "hello\n" }))
        .layer(RateLimitLayer::new(
            Quota::per_minute(1),
            key::bearer_token(),
        ))
        .layer(cors);

    // What a browser sends for two calls to `fetch`.
    let server = common::serve(app).await?;
    let preflight = [("origin", PAGE), ("access-control-request-method", "GET")];
    let response = common::send(server, "OPTIONS /", &preflight).await?;
    println!("OPTIONS: {}", response.status().as_u16());
    for _ in 0..2 {
        let headers = [("origin", PAGE), ("authorization", "Bearer alice")];
        let response = common::send(server, "GET /", &headers).await?;
        let header = |name| response.headers().get(name)?.to_str().ok();
        let reader = header(ACCESS_CONTROL_ALLOW_ORIGIN).unwrap_or("no one");
        let retry = header(RETRY_AFTER).map(|seconds| format!(", retry in {seconds} s"));
        let status = response.status().as_u16();
        println!(
            "GET: {status}, readable by {reader}{}",
            retry.unwrap_or_default()
        );
    }
    Ok(())
}
