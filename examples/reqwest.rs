//! Pacing reqwest, and obeying a provider's `Retry-After`.

mod common;

use std::time::{Duration, Instant};

use axum::{Router, routing::get};
use tower::{BoxError, Layer, ServiceExt};
use tower_weir::{Key, Overload, Quota, RateLimitLayer, key, outbound};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    // The provider allows less than we believe.
    let ceiling = RateLimitLayer::new(Quota::per_second(2).sliding_log(), key::global());
    let provider = common::serve(
        Router::new()
            .route("/", get(|| async { "ok" }))
            .layer(ceiling),
    )
    .await?;

    let by_host = |request: &reqwest::Request| request.url().host_str().map(Key::from);
    let paced = RateLimitLayer::for_service(Quota::per_second(50).leaky_bucket(100), by_host)
        .overload(Overload::delay(Duration::from_secs(30)))
        .obey_retry_after(Duration::from_secs(60), |response: &reqwest::Response| {
            outbound::retry_after(response.status(), response.headers())
        });
    let plain = reqwest::Client::builder().no_proxy().build()?;
    let client = paced.layer(plain.clone());

    for _ in 0..4 {
        let (start, request) = (
            Instant::now(),
            plain.get(format!("http://{provider}/")).build()?,
        );
        let status = client.clone().oneshot(request).await?.status().as_u16();
        let paused = start.elapsed() > Duration::from_millis(900);
        println!("{status}{}", if paused { " after a pause" } else { "" });
    }
    Ok(())
}
