//! Helpers that send requests on a schedule, and record when each reached the handler.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use axum::{Router, extract::Request};
use futures_util::future::join_all;
use tokio::time::{Instant, sleep, sleep_until};
use tower_weir::RateLimitLayer;

use crate::support::{http::call, ms};

/// When each request reached the handler of [`timed`], which sleeps for the milliseconds in the path.
type Arrivals = Arc<Mutex<Vec<Duration>>>;

pub(crate) fn timed(layer: RateLimitLayer) -> (Router, Arrivals) {
    let (start, arrivals) = (Instant::now(), Arrivals::default());
    let log = arrivals.clone();
    let handler = async move |request: Request| {
        log.lock().unwrap().push(start.elapsed());
        sleep(ms(request.uri().path()[1..].parse().unwrap_or(0))).await;
    };
    (Router::new().fallback(handler).layer(layer), arrivals)
}

/// Sends each target at its time, and gives its status and how long it took.
pub(crate) async fn send<T: AsRef<str>>(
    app: &Router,
    plan: impl IntoIterator<Item = (Duration, T)>,
) -> Vec<(u16, Duration)> {
    let start = Instant::now();
    let one = |(at, target): (Duration, T)| {
        let (app, target) = (app.clone(), target.as_ref().to_owned());
        tokio::spawn(async move {
            sleep_until(start + at).await;
            (call(&app, &target, &[]).await.status, start.elapsed() - at)
        })
    };
    join_all(plan.into_iter().map(one))
        .await
        .into_iter()
        .map(Result::unwrap)
        .collect()
}

pub(crate) fn served(results: &[(u16, Duration)]) -> usize {
    results.iter().filter(|it| it.0 == 200).count()
}

/// The largest number of `times` in any interval of length `span`.
pub(crate) fn most_within(times: &[Duration], span: Duration) -> usize {
    let from = |start: &Duration| {
        times
            .iter()
            .filter(|it| (*start..*start + span).contains(it))
            .count()
    };
    times.iter().map(from).max().unwrap()
}
