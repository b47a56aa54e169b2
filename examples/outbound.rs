//! Pacing a hyper client, so that its calls stay under a provider's limit.
//!
//! hyper uses the `http` crate's types, so ordinary rules and keys work. For a client with its own types, see
//! `reqwest.rs`.

mod common;

use std::time::{Duration, Instant};

use axum::{Router, body::Body, routing::get};
use futures_util::future::try_join_all;
use http::Request;
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tower::{Layer, ServiceExt};
use tower_weir::{Headers, Overload, Quota, RateLimitLayer, Rule, key};

#[tokio::main]
async fn main() -> Result<(), tower::BoxError> {
    let ceiling = RateLimitLayer::new(Quota::per_second(20), key::global());
    let provider = common::serve(
        Router::new()
            .route("/", get(|| async { "ok" }))
            .layer(ceiling),
    )
    .await?;

    let pace = Rule::new(
        "provider",
        Quota::per_second(20).leaky_bucket(1_000),
        key::global(),
    )
    .overload(Overload::delay(Duration::from_secs(60)))
    .obey_retry_after(Duration::from_secs(30));
    // Add no rate limit headers, so that the caller sees the provider's.
    let layer = RateLimitLayer::from_rules([pace])?.headers(Headers::None);
    let client = layer.layer(Client::builder(TokioExecutor::new()).build_http());

    let (request, start) = (
        Request::get(format!("http://{provider}/")).body(())?,
        Instant::now(),
    );
    let responses =
        try_join_all((0..40).map(|_| client.clone().oneshot(request.clone().map(Body::from))))
            .await?;
    let served = responses
        .iter()
        .filter(|response| response.status().is_success())
        .count();
    println!("{served} of 40 calls succeeded, in {:.1?}", start.elapsed());
    Ok(())
}
