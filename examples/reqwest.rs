//! Pacing reqwest to ten calls a second for each host, and obeying a provider's `Retry-After`.
//!
//! reqwest has its own request and response types, so this uses `for_service`. For hyper, see `outbound.rs`.

use std::{env, time::Duration};

use tower::{BoxError, Layer, ServiceExt};
use tower_weir::{Key, Overload, Quota, RateLimitLayer, outbound};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let by_host = |request: &reqwest::Request| request.url().host_str().map(Key::from);
    let pace = RateLimitLayer::for_service(Quota::per_second(10).leaky_bucket(100), by_host)
        .overload(Overload::delay(Duration::from_secs(90)))
        .obey_retry_after(Duration::from_secs(60), |response: &reqwest::Response| {
            outbound::retry_after(response.status(), response.headers())
        });
    let plain = reqwest::Client::new();
    // Its clones share the pace, so give one to each task.
    let paced = pace.layer(plain.clone());

    let url = env::var("URL").unwrap_or("http://127.0.0.1:3000".into());
    for _ in 0..4 {
        let response = paced.clone().oneshot(plain.get(&url).build()?).await?;
        println!("{}", response.status());
    }
    Ok(())
}
