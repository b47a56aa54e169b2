//! Caps on requests in flight.

use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
};

use axum::{Router, body::Body, routing::get};
use futures_util::{StreamExt, future::join_all, stream};
use http_body_util::BodyExt;
use tower::ServiceExt;
use tower_weir::{InFlight, Overload, Priority, Quota, RateLimitLayer, Rule, key};

use crate::{
    common::layer,
    support::{
        eventually,
        http::{Server, call, client, fetch, passes, request},
        ms, secs, yearly,
    },
    traffic::{self, send, timed},
};

#[path = "../../examples/adaptive/simulation.rs"]
mod simulation;

fn routes(rules: impl IntoIterator<Item = Rule>) -> Router {
    async fn fail() {
        panic!("the handler failed, as this test wants");
    }
    let endless =
        || Body::from_stream(stream::iter([Ok::<_, Infallible>("chunk")]).chain(stream::pending()));
    Router::new()
        .route("/", get(async || "ok"))
        .route("/slow", get(async || tokio::time::sleep(ms(100)).await))
        .route("/stream", get(async move || endless()))
        .route("/panic", get(fail))
        .layer(RateLimitLayer::from_rules(rules).unwrap())
}

fn cap(max: u32) -> Rule {
    Rule::in_flight("cap", InFlight::max(max), key::global())
}

async fn served(app: &Router, count: usize, headers: &[(&str, &str)]) -> usize {
    join_all((0..count).map(|_| call(app, "/slow", headers)))
        .await
        .iter()
        .filter(|reply| reply.status == 200)
        .count()
}

#[tokio::test]
async fn a_permit_lasts_until_a_stream_is_dropped_half_way() {
    let server = Server::start(routes([cap(1)]));
    let mut stream = client(false)
        .request(request(&server.url("/stream"), &[]))
        .await
        .unwrap();
    stream.frame().await.unwrap().unwrap();
    assert_eq!(fetch(&server.url("/"), &[]).await.status, 429);
    drop(stream);
    eventually("the permit is free", async || {
        fetch(&server.url("/"), &[]).await.status == 200
    })
    .await;
}

#[tokio::test]
async fn a_permit_is_freed_by_the_bodys_end_and_by_a_panic() {
    let app = routes([cap(1)]);
    let mut finished = app.clone().oneshot(request("/", &[])).await.unwrap();
    assert_eq!(call(&app, "/", &[]).await.status, 429);
    finished.frame().await;
    assert!(
        tokio::spawn(app.clone().oneshot(request("/panic", &[])))
            .await
            .unwrap_err()
            .is_panic()
    );
    assert_eq!(call(&app, "/", &[]).await.status, 200);
}

#[tokio::test(start_paused = true)]
async fn caps_are_per_key_and_shed_by_priority() {
    let priority = |req: &http::request::Parts| {
        if req.headers.contains_key("vip") {
            Priority::Critical
        } else {
            Priority::Low
        }
    };
    let app = routes([
        Rule::in_flight("cap", InFlight::max(10), key::header("user").unwrap())
            .overload(Overload::shed())
            .priority(priority),
    ]);
    let results = tokio::join!(
        served(&app, 20, &[("user", "a")]),
        served(&app, 20, &[("user", "a"), ("vip", "1")]),
        served(&app, 20, &[("user", "b"), ("vip", "1")]),
        async { call(&app, "/", &[("user", "a")]).await.status },
    );
    assert_eq!(results, (5, 5, 10, 503));
}

#[tokio::test(start_paused = true)]
async fn a_cap_and_a_quota_are_all_or_nothing() {
    let app = routes([Rule::new("quota", yearly(4), key::global()), cap(2)]);
    assert_eq!(
        [
            served(&app, 9, &[]).await,
            served(&app, 9, &[]).await,
            served(&app, 9, &[]).await
        ],
        [2, 2, 0]
    );
}

#[tokio::test(start_paused = true)]
async fn a_waiter_is_not_in_flight() {
    let paced =
        Rule::new("pace", Quota::per_second(1), key::global()).overload(Overload::delay(secs(9)));
    assert_eq!(served(&routes([paced, cap(2)]), 5, &[]).await, 5);
}

#[tokio::test(start_paused = true)]
async fn requests_in_flight_still_count_after_the_rules_are_replaced() {
    let layer = RateLimitLayer::from_rules([cap(1)]).unwrap();
    let (handle, app) = (layer.handle(), crate::support::http::app(layer));
    let _held = app.clone().oneshot(request("/", &[])).await.unwrap();
    handle.replace_rules([cap(1)]).unwrap();
    assert_eq!(call(&app, "/", &[]).await.status, 429);
}

#[tokio::test(start_paused = true)]
async fn a_cap_follows_the_apps_load_signal() {
    let percent = Arc::new(AtomicU32::new(0));
    let signal = percent.clone();
    let following = InFlight::following(2..=40, move || {
        f64::from(signal.load(Ordering::SeqCst)) / 80.0
    });
    let app = routes([Rule::in_flight("cpu", following, key::global())]);
    for (cpu, expected) in [(20, 40), (100, 2), (40, 40)] {
        percent.store(cpu, Ordering::SeqCst);
        for _ in 0..50 {
            served(&app, 60, &[]).await;
        }
        assert_eq!(served(&app, 60, &[]).await, expected, "at {cpu}% CPU");
    }
}

#[tokio::test(start_paused = true)]
async fn an_adaptive_cap_keeps_an_overloaded_backend_useful() {
    use simulation::{Scenario, Slowdown};
    for (workers, slowdown) in [
        (8, Slowdown::FewerWorkers),
        (40, Slowdown::FewerWorkers),
        (20, Slowdown::SlowerWork),
    ] {
        let scenario = Scenario {
            workers,
            slowdown,
            phase: secs(60),
            seed: workers.into(),
        };
        let report = scenario.run(true).await;
        assert!(
            report.goodput >= 0.90
                && report.critical_success >= 0.99
                && report.p99_over_unloaded <= 3.0,
            "{scenario:?}: {report:?}"
        );
    }
    let unprotected = Scenario {
        workers: 8,
        slowdown: Slowdown::FewerWorkers,
        phase: secs(10),
        seed: 1,
    }
    .run(false)
    .await;
    assert!(unprotected.goodput < 0.5, "{unprotected:?}");
}

#[tokio::test(start_paused = true)]
async fn quick_health_checks_do_not_starve_slower_requests_under_an_adaptive_cap() {
    for (checks, each) in [(110, 0), (110, 1), (120, 5), (200, 40), (1_000, 100)] {
        let (app, _) = timed(layer([Rule::in_flight(
            "cap",
            InFlight::adaptive(2..=200),
            key::global(),
        )]));
        assert_eq!(passes(&app, checks, &format!("/{each}"), &[]).await, checks);
        let results = send(&app, (0..40 * 60).map(|n| (ms(25 * n), "/250"))).await;
        let (early, late) = results.split_at(40 * 15);
        assert!(
            traffic::served(early) >= 450 && traffic::served(late) == late.len(),
            "checks of {each} ms: {}, {}",
            traffic::served(early),
            traffic::served(late)
        );
    }
}
