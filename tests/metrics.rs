//! The metrics. There is one test, because the recorder is global.

mod support;

use futures_util::FutureExt;
use metrics_exporter_prometheus::PrometheusBuilder;
use support::{
    http::{app, call, passes},
    remote::{Health, Remote},
    secs, yearly,
};
use tower_weir::{
    Limiter, MemoryStore, OnFailure, Overload, Priority, Quota, RateLimitLayer, Rule, key,
};

#[tokio::test(start_paused = true)]
async fn metrics_show_what_happened_and_nothing_from_a_request() {
    let recorder = PrometheusBuilder::new().install_recorder().unwrap();
    let expect = |line: &str| {
        assert!(
            recorder.render().lines().any(|seen| seen == line),
            "no {line} in\n{}",
            recorder.render()
        )
    };
    let rule = |name: &str, quota| {
        Rule::new(name, quota, key::header("user").unwrap()).path(format!("/{name}"))
    };
    let user = &[("user", "s3cret")];

    let routes = app(RateLimitLayer::from_rules([
        rule("reject", yearly(2)),
        rule("delay", Quota::per_second(1)).overload(Overload::delay(secs(9))),
        rule("shed", yearly(2))
            .overload(Overload::shed())
            .priority(|_| Priority::Low),
        rule("shadow", yearly(1)).shadow(),
    ])
    .unwrap());
    for path in ["/reject", "/delay", "/shed", "/shadow"] {
        passes(&routes, 3, path, user).await;
    }
    for (rule, outcome, priority, count) in [
        ("reject", "allowed", "normal", 2),
        ("reject", "rejected", "normal", 1),
        ("delay", "delayed", "normal", 2),
        ("shed", "shed", "low", 2),
        ("shadow", "would_refuse", "normal", 2),
    ] {
        expect(&format!(
            r#"weir_decisions_total{{rule="{rule}",outcome="{outcome}",priority="{priority}"}} {count}"#
        ));
    }
    expect(r#"weir_wait_seconds_sum{rule="delay"} 2"#);
    expect("weir_keys 4");

    let mut waiter = Box::pin(call(&routes, "/delay", user));
    assert!(waiter.as_mut().now_or_never().is_none());
    expect("weir_waiters 1");
    drop(waiter);
    drop(routes);
    expect("weir_waiters 0");
    expect("weir_keys 0");

    let limiter = Limiter::with_store(
        yearly(9),
        "small",
        MemoryStore::builder().max_keys(16).build().unwrap(),
    );
    assert!((0..17).all(|key| limiter.check(key).is_allowed()));
    expect("weir_evictions_total 5");
    expect("weir_keys 12");

    let failing = app(RateLimitLayer::new(yearly(9), key::global())
        .store("hung", Remote::new(Health::Hung))
        .on_failure(OnFailure::closed()));
    call(&failing, "/", &[]).await;
    expect("weir_store_errors_total 1");
    expect("weir_store_failing 1");
    expect("weir_store_latency_seconds_count 1");
    expect(r#"weir_decisions_total{rule="default",outcome="unavailable",priority="normal"} 1"#);
    expect("weir_uncertain_tokens_total 1");

    let store = Remote::new(Health::Down);
    let limiter = Limiter::with_store(yearly(9), "down", store.clone());
    for key in (0..65_540).chain(0..100) {
        let _ = limiter.check_n_async(key, 2).await;
    }
    expect("weir_corrections_waiting 65536");
    expect("weir_dropped_tokens_total 8");
    store.set(Health::Up);
    limiter.flush().await.unwrap();
    expect("weir_corrections_waiting 0");
    expect("weir_uncertain_tokens_total 1");
    assert!(!recorder.render().contains("s3cret"));
}
