//! Shared caps and tiers of caps, as checks that any store must pass.
//!
//! Each takes a function that puts a layer on a store with fresh counters.

use axum::{Router, body::Body, response::Response};
use futures_util::{future::join_all, stream};
use tower::ServiceExt;
use tower_weir::{InFlight, Key, Overload, Priority, RateLimitLayer, Rule, Tier, TierTable, key};

use super::{
    http::{Reply, request},
    secs, yearly,
};

pub fn shared(max: u32) -> Rule {
    Rule::in_flight("jobs", InFlight::max(max).shared(), key::bearer_token())
}

/// Each response lasts until it is dropped.
pub fn endless(layer: RateLimitLayer) -> Router {
    let body = async || Body::from_stream(stream::pending::<Result<String, String>>());
    Router::new().fallback(body).layer(layer)
}

pub async fn begin(app: &Router, client: &str, path: &str) -> Response {
    let request = request(path, &[("authorization", &format!("Bearer {client}"))]);
    app.clone().oneshot(request).await.unwrap()
}

/// Sends `count` requests at once, and keeps those that pass in flight.
pub async fn hold(app: &Router, client: &str, count: usize) -> Vec<Response> {
    let mut responses = join_all((0..count).map(|_| begin(app, client, "/"))).await;
    responses.retain(|it| it.status() == 200);
    responses
}

pub async fn a_shared_cap_and_the_quotas_are_charged_all_or_nothing(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    let plan = Rule::new("plan", yearly(5), key::bearer_token()).path("/");
    let layer = on_store(RateLimitLayer::from_rules([shared(3), plan]).unwrap());
    let (limits, app) = (layer.handle(), endless(layer));
    let held = hold(&app, "ann", 10).await;
    assert_eq!((held.len(), hold(&app, "bob", 1).await.len()), (3, 1));
    assert_eq!(held[0].headers()["x-ratelimit-limit"], "5");

    let refusal = Reply::read(begin(&app, "ann", "/").await).await;
    assert_eq!(
        (refusal.status, &*refusal.header("retry-after")),
        (429, "1")
    );
    assert_eq!(
        refusal.json()["violated-policies"],
        serde_json::json!(["jobs"])
    );
    assert!(refusal.text().contains("no more requests in flight"));
    assert_eq!(limits.usage("plan", "ann").await.unwrap()[0].used(), 3);

    drop(held);
    limits.flush().await.unwrap();
    // The plan has two left, and those that it refuses take no place.
    let held = hold(&app, "ann", 10).await;
    let free = [
        begin(&app, "ann", "/free").await,
        begin(&app, "ann", "/free").await,
    ];
    assert_eq!(
        (held.len(), free.each_ref().map(|it| it.status().as_u16())),
        (2, [200, 429])
    );
    assert!(!free[0].headers().contains_key("x-ratelimit-limit"));
}

pub async fn a_tier_sets_a_clients_cap_whether_or_not_it_is_shared(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    for cap in [InFlight::max(2), InFlight::max(2).shared()] {
        let plans = TierTable::new();
        plans.replace([
            ("pro", Tier::in_flight(5)),
            ("staff", Tier::unlimited()),
            ("banned", Tier::in_flight(0)),
            ("odd", yearly(7).into()),
        ]);
        let rule = Rule::in_flight("jobs", cap, key::bearer_token()).tier_table(&plans);
        let app = endless(on_store(RateLimitLayer::from_rules([rule]).unwrap()));
        let held =
            join_all(["free", "pro", "staff", "banned", "odd"].map(|it| hold(&app, it, 9))).await;
        assert_eq!(
            held.iter().map(Vec::len).collect::<Vec<_>>(),
            [2, 5, 9, 0, 2]
        );
        plans.insert("free", Tier::in_flight(3));
        plans.remove("pro");
        assert_eq!(
            [
                hold(&app, "free", 9).await.len(),
                hold(&app, "pro", 9).await.len()
            ],
            [1, 0]
        );
    }
}

pub async fn a_shared_cap_sheds_by_priority_and_counts_costs(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    let rule = (shared(8).overload(Overload::shed()))
        .priority(|head| {
            if head.uri == "/" {
                Priority::Low
            } else {
                Priority::Critical
            }
        })
        .cost(|head| head.uri.path()[1..].parse().unwrap_or(1));
    let app = endless(on_store(RateLimitLayer::from_rules([rule]).unwrap()));
    let (low, mut held) = (hold(&app, "ann", 9).await, Vec::new());
    assert_eq!(low.len(), 4);
    for (path, status) in [
        ("/9", 429),
        ("/3", 200),
        ("/2", 503),
        ("/1", 200),
        ("/0", 200),
        ("/1", 503),
    ] {
        held.push(begin(&app, "ann", path).await);
        assert_eq!(held.last().unwrap().status(), status, "{path}");
    }
}

pub async fn a_request_waits_for_a_shared_place_and_is_charged_once(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    let rules = [
        shared(1).overload(Overload::delay(secs(60))),
        Rule::new("plan", yearly(9), key::global()),
    ];
    let layer = on_store(RateLimitLayer::from_rules(rules).unwrap());
    let (limits, app) = (layer.handle(), endless(layer));
    let running = std::sync::atomic::AtomicBool::new(false);
    let job = async |_| {
        let response = begin(&app, "ann", "/").await;
        assert!(!running.swap(true, std::sync::atomic::Ordering::SeqCst));
        tokio::time::sleep(super::ms(20)).await;
        running.store(false, std::sync::atomic::Ordering::SeqCst);
        response.status()
    };
    assert_eq!(join_all((0..6).map(job)).await, [200; 6]);
    assert_eq!(
        limits.usage("plan", Key::global()).await.unwrap()[0].used(),
        6
    );
}

/// Makes a test of each check. `$setup` gives the function that they take.
#[macro_export]
macro_rules! cap_tests {
    (#[$test:meta] $setup:expr) => {
        $crate::store_tests!(#[$test] $setup; caps:
            a_shared_cap_and_the_quotas_are_charged_all_or_nothing,
            a_tier_sets_a_clients_cap_whether_or_not_it_is_shared,
            a_shared_cap_sheds_by_priority_and_counts_costs,
            a_request_waits_for_a_shared_place_and_is_charged_once
        );
    };
}
