//! Pacing calls to a provider.

use std::{
    convert::Infallible,
    sync::{Arc, Mutex},
};

use futures_util::future::join_all;
use http::Response;
use tokio::time::Instant;
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::{Overload, Quota, RateLimitLayer, Rule, key};

use crate::support::{
    http::{Reply, Server, app, client, request},
    ms, secs,
};

#[tokio::test(flavor = "multi_thread")]
async fn five_hundred_paced_calls_all_pass_a_provider_limited_to_fifty_a_second() {
    let provider = Server::start(app(RateLimitLayer::new(
        Quota::per_second(50),
        key::global(),
    )));
    let pacing = RateLimitLayer::new(Quota::per_second(50).leaky_bucket(500), key::global())
        .overload(Overload::delay(secs(60)));
    let client = pacing.layer(client(false));
    let call = async |_| {
        Reply::read(
            client
                .clone()
                .oneshot(request(&provider.url("/"), &[]))
                .await
                .unwrap(),
        )
        .await
        .status
    };
    assert_eq!(join_all((0..500).map(call)).await, [200; 500]);
}

/// When each of five calls reaches a provider whose first answer is 429 with `headers`.
async fn arrivals(obey: bool, headers: &'static [(&str, &str)]) -> Vec<u128> {
    let (start, times) = (Instant::now(), Arc::new(Mutex::new(Vec::new())));
    let provider = service_fn({
        let times = times.clone();
        move |_| {
            let mut times = times.lock().unwrap();
            times.push(start.elapsed().as_millis());
            let response = Response::builder().status(if times.len() == 1 { 429 } else { 200 });
            let response = headers.iter().fold(response, |response, (name, value)| {
                response.header(*name, *value)
            });
            std::future::ready(Ok::<_, Infallible>(response.body(String::new()).unwrap()))
        }
    });
    let rule = Rule::new(
        "provider",
        Quota::per_second(10).leaky_bucket(1_000),
        key::global(),
    )
    .overload(Overload::delay(secs(60)));
    let service = RateLimitLayer::from_rules([if obey {
        rule.obey_retry_after(secs(30))
    } else {
        rule
    }])
    .unwrap()
    .layer(provider);
    // All five have their slots before the first answer is read.
    join_all([(); 5].map(|()| tower::Service::call(&mut service.clone(), request("/", &[])))).await;
    tokio::time::sleep(ms(1)).await;
    times.lock().unwrap().clone()
}

#[tokio::test(start_paused = true)]
async fn waiters_pause_for_retry_after_and_stay_paced() {
    let seconds = &[("retry-after", "5")];
    let date = &[
        ("retry-after", "Sun, 20 Dec 2026 10:00:05 GMT"),
        ("date", "Sun, 20 Dec 2026 10:00:00 GMT"),
    ];
    assert_eq!(arrivals(false, seconds).await, [0, 100, 200, 300, 400]);
    assert_eq!(
        arrivals(true, seconds).await,
        [0, 5_000, 5_100, 5_200, 5_300]
    );
    assert_eq!(arrivals(true, date).await, [0, 5_000, 5_100, 5_200, 5_300]);
    assert_eq!(
        arrivals(true, &[("retry-after", "99999999999999999999999")]).await[1],
        30_000
    );
    assert_eq!(arrivals(true, &[("retry-after", "soon")]).await[1], 100);
}
