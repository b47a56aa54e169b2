//! The failure policy, around a store that fails on demand.

use std::sync::Arc;

use tokio::time::Instant;
use tower_weir::{Limiter, OnFailure, Quota, RateLimitLayer, key};

use crate::support::{
    http::{app, call, passes},
    logs::Logs,
    ms,
    remote::{Health, Remote},
    secs, yearly,
};

fn guarded(health: Health, policy: OnFailure) -> (axum::Router, Arc<Remote>) {
    let store = Remote::new(health);
    (
        app(RateLimitLayer::new(yearly(6), key::global())
            .store("test", store.clone())
            .on_failure(policy)),
        store,
    )
}

#[tokio::test(start_paused = true)]
async fn each_policy_answers_for_a_store_that_is_down_or_hung() {
    let policies = [
        (OnFailure::local(), 6, 429),
        (OnFailure::local_share(3).unwrap(), 2, 429),
        (OnFailure::open(), 10, 200),
        (OnFailure::closed(), 0, 503),
    ];
    for health in [Health::Down, Health::Broken, Health::Hung] {
        for (policy, passed, then) in policies {
            let (app, _) = guarded(health, policy);
            assert_eq!(
                (
                    passes(&app, 10, "/", &[]).await,
                    call(&app, "/", &[]).await.status
                ),
                (passed, then),
                "{policy:?}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_breaker_spares_the_wait_recovers_and_logs_each_change_once() {
    let logs = Logs::capture();
    let (app, store) = guarded(Health::Hung, OnFailure::closed());
    let start = Instant::now();
    assert_eq!(passes(&app, 100, "/", &[]).await, 0);
    assert_eq!((start.elapsed(), store.calls()), (ms(300), 3));

    store.set(Health::Up);
    tokio::time::advance(secs(1)).await;
    assert_eq!(passes(&app, 100, "/", &[]).await, 6);
    assert_eq!(
        (logs.count("is failing"), logs.count("has recovered")),
        (1, 1)
    );
}

#[tokio::test(start_paused = true)]
async fn an_outage_that_lasts_is_logged_once_a_minute_with_its_cause() {
    let logs = Logs::capture();
    let (app, _) = guarded(Health::Broken, OnFailure::local());
    for _ in 0..200 {
        call(&app, "/", &[]).await;
        tokio::time::advance(secs(1)).await;
    }
    assert_eq!(logs.count("is still failing error=down"), 3);
    assert_eq!(logs.count("seconds=180"), 1);
}

#[tokio::test(start_paused = true)]
async fn a_refund_to_a_local_share_returns_no_more_than_was_charged() {
    let store = Remote::new(Health::Broken);
    // The share is 2 a minute, so a cost of 6 is charged as 2.
    let limiter = Limiter::with_store(Quota::per_minute(6), "test", store)
        .on_failure(OnFailure::local_share(3).unwrap());
    assert!(limiter.check_n_async("key", 2).await.is_allowed());
    let abandoned = tokio::time::timeout(ms(1), limiter.acquire("key", 6, secs(600))).await;
    assert!(abandoned.is_err());
    assert_eq!(limiter.check_n_async("key", 0).await.remaining(), 0);
}

#[tokio::test(start_paused = true)]
async fn the_deadline_is_configurable() {
    let (app, _) = guarded(Health::Hung, OnFailure::open().deadline(ms(20)).unwrap());
    let start = Instant::now();
    assert_eq!(
        (call(&app, "/", &[]).await.status, start.elapsed()),
        (200, ms(20))
    );
}
