//! How closely 10,000 delayed requests keep to their slots.

use std::{convert::Infallible, time::Instant};

use http::{Request, Response};
use tower::{Layer, Service, service_fn};
use tower_weir::{Decision, Overload, Quota, RateLimitLayer, key};

use crate::{
    support::secs,
    table::{bound, median_round},
};

async fn p99_error() -> f64 {
    let layer = RateLimitLayer::new(Quota::per_second(5_000).leaky_bucket(10_000), key::global());
    let mut service = layer
        .overload(Overload::delay(secs(10)))
        .expose_decision()
        .layer(service_fn(async |request: Request<Instant>| {
            let delay = request.extensions().get::<Decision>().unwrap().delay();
            let error = request.body().elapsed().abs_diff(delay);
            Ok::<_, Infallible>(Response::builder().extension(error).body(()).unwrap())
        }));
    let calls: Vec<_> = (0..10_000)
        .map(|_| tokio::spawn(service.call(Request::new(Instant::now()))))
        .collect();
    let mut errors = Vec::new();
    for call in calls {
        errors.push(
            *call
                .await
                .unwrap()
                .unwrap()
                .extensions()
                .get::<std::time::Duration>()
                .unwrap(),
        );
    }
    errors.sort_unstable();
    errors[errors.len() * 99 / 100].as_secs_f64() * 1e3
}

pub(crate) fn run() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let [error] = median_round(5, |_| runtime.block_on(p99_error()), |[error]| *error);
    bound(
        "p99 release error, 10,000 delayed at once",
        error,
        None,
        "ms",
        5.0,
    );
}
