//! Receipts, usage, and a limiter in a handler, in memory.

use axum::{Extension, Router, extract::State, routing::get};
use tower_weir::{
    InFlight, Key, Limiter, OnFailure, Quota, RateLimitLayer, Reason, Receipt, Refusal, Rule,
    TierTable, key,
    store::{Answer, Charge, Store, StoreError},
};

use crate::support::{
    algorithms,
    billing::{Billed, tokens},
    http::{app, call, passes},
    secs, yearly,
};

crate::billing_tests!(
    #[tokio::test(start_paused = true)]
    |layer| layer
);

#[tokio::test(start_paused = true)]
async fn only_an_unknown_rule_is_an_error() {
    let rules = [
        tokens(yearly(99)).path("/elsewhere"),
        Rule::in_flight("cap", InFlight::max(9), key::global()),
    ];
    let billed = Billed(RateLimitLayer::from_rules(rules).unwrap().expose_receipt());
    let receipt = billed.request().await.unwrap();
    assert_eq!(
        (receipt.settle("tokens", 5), receipt.reset("tokens")),
        (Ok(()), Ok(()))
    );
    assert_eq!(billed.used().await, [0]);
    for name in ["token", "cap"] {
        assert!(
            receipt
                .settle(name, 1)
                .unwrap_err()
                .to_string()
                .contains(name)
        );
        assert!(receipt.reset(name).is_err());
    }
}

#[tokio::test(start_paused = true)]
async fn a_settlement_overrides_an_adjustment_and_reaches_outer_and_shadow_rules() {
    let layer = |rule| RateLimitLayer::from_rules([rule]).unwrap().expose_receipt();
    let outer = layer(tokens(yearly(999)).shadow());
    let inner = layer(Rule::new("calls", yearly(999), key::global()).count_only_failures());
    let handler = async |Extension(receipt): Extension<Receipt>| {
        receipt
            .settle("tokens", 70)
            .and(receipt.settle("calls", 3))
            .unwrap()
    };
    let app = Router::new()
        .fallback(handler)
        .layer(inner.clone())
        .layer(outer.clone());
    assert_eq!(passes(&app, 2, "/", &[]).await, 2);
    for (layer, rule, used) in [(outer, "tokens", 140), (inner, "calls", 6)] {
        assert_eq!(
            layer.handle().usage(rule, Key::global()).await.unwrap()[0].used(),
            used
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_cost_settled_in_the_next_window_is_refunded_from_there() {
    let billed = Billed::new(
        &|layer| layer,
        tokens(Quota::per_minute(100).fixed_window()),
    );
    let receipt = billed.request().await.unwrap();
    tokio::time::sleep(secs(60)).await;
    billed.request().await.unwrap();
    for (cost, used) in [(60, 60), (30, 30), (0, 10)] {
        receipt.settle("tokens", cost).unwrap();
        assert_eq!(billed.used().await, [used]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_hold_keeps_the_place_in_flight_and_a_receipt_alone_does_not() {
    let billed = Billed::new(
        &|layer| layer,
        Rule::in_flight("cap", InFlight::max(1), key::global()),
    );
    let response = billed.respond().await;
    let receipt: Receipt = response.extensions().get().cloned().unwrap();
    let hold = receipt.hold();
    drop(response);
    assert!(billed.request().await.is_none());
    drop(hold);
    assert!(billed.request().await.is_some());
    let _late = receipt.hold();
    assert!(billed.request().await.is_none());
}

#[tokio::test(start_paused = true)]
async fn one_client_can_be_put_in_a_tier_and_taken_out() {
    let (table, ann) = (TierTable::new(), &[("user", "ann")]);
    let rule = Rule::new("api", yearly(1), key::header("user").unwrap()).tier_table(&table);
    let layer = RateLimitLayer::from_rules([rule]).unwrap();
    let (handle, app) = (layer.handle(), app(layer));
    table.replace([("bob", yearly(9))]);
    assert_eq!(passes(&app, 9, "/", ann).await, 1);
    table.insert("ann", yearly(4));
    assert_eq!(passes(&app, 2, "/", ann).await, 2);
    assert_eq!(handle.usage("api", "ann").await.unwrap()[0].remaining(), 1);
    table.remove("ann");
    assert_eq!(passes(&app, 9, "/", ann).await, 0);
    assert_eq!(handle.usage("api", "bob").await.unwrap()[0].remaining(), 9);
}

#[cfg(feature = "serde")]
#[tokio::test(start_paused = true)]
async fn usage_and_decisions_serialise() {
    use serde_json::{json, to_value};
    let layer = RateLimitLayer::new(Quota::per_day(9).fixed_window(), key::global());
    tokio::time::sleep(secs(400)).await;
    assert_eq!(
        to_value(layer.handle().usage("default", "x").await.unwrap()).unwrap(),
        json!([{"quota": "9 per day", "limit": 9, "used": 0, "remaining": 9, "reset_after_seconds": 86_000.0}])
    );
    assert_eq!(
        to_value(Limiter::new(Quota::per_second(4)).check("x")).unwrap(),
        json!({"allowed": true, "limit": 4, "remaining": 3, "retry_after_seconds": null, "reset_after_seconds": 0.25, "delay_seconds": 0.0})
    );
}

#[tokio::test(start_paused = true)]
async fn a_limiter_spends_refunds_and_resets() {
    for quota in algorithms(yearly(10)) {
        let limiter = Limiter::new(quota);
        assert_eq!(limiter.require_n("key", 4).await.unwrap().remaining(), 6);
        tokio::time::sleep(secs(1)).await;
        assert_eq!(
            limiter.spend("key", 9).await.unwrap().remaining(),
            0,
            "{quota}"
        );
        assert_eq!(
            limiter.refund("key", 3).await.unwrap().remaining(),
            0,
            "{quota}"
        );
        assert_eq!(
            limiter.refund("key", 8).await.unwrap().remaining(),
            8,
            "{quota}"
        );
        assert_eq!(
            limiter.refund("key", 99).await.unwrap().remaining(),
            10,
            "{quota}"
        );
        limiter.require_n("key", 10).await.unwrap();
        assert!(limiter.require("key").await.is_err());
        limiter.reset("key").await.unwrap();
        assert_eq!(limiter.require("key").await.unwrap().remaining(), 9);
    }
}

#[tokio::test(start_paused = true)]
async fn a_handlers_refusal_is_the_response_that_the_layer_sends() {
    let handler = async |State(limiter): State<Limiter>| limiter.require("key").await.map(drop);
    let by_handler = Router::new()
        .route("/", get(handler))
        .with_state(Limiter::new(Quota::per_minute(1)));
    let by_layer = app(RateLimitLayer::new(Quota::per_minute(1), key::global()));
    let mut replies = Vec::new();
    for app in [by_handler, by_layer] {
        assert_eq!(call(&app, "/", &[]).await.status, 200);
        let reply = call(&app, "/", &[]).await;
        replies.push((reply.status, reply.headers, reply.body));
    }
    assert_eq!((replies[0].0, &replies[0]), (429, &replies[1]));
}

#[tokio::test]
async fn a_refusal_tells_an_outage_from_an_empty_quota() {
    #[derive(Clone)]
    struct Down;

    impl Store for Down {
        fn apply(&self, _: &[Charge]) -> Answer {
            Answer::ready(Err(StoreError::new("down")))
        }
    }

    let limiter = Limiter::with_store(yearly(1), "test", Down);
    assert!(
        limiter
            .spend("key", 1)
            .await
            .unwrap_err()
            .to_string()
            .contains("down")
    );
    let refusal = limiter
        .on_failure(OnFailure::closed())
        .require("key")
        .await
        .unwrap_err();
    assert_eq!(refusal.reason(), Reason::StoreUnavailable);
    assert_eq!(http::Response::<bytes::Bytes>::from(refusal).status(), 503);
    assert_eq!(size_of::<Refusal>(), size_of::<usize>());
}

#[tokio::test(start_paused = true)]
async fn a_request_that_was_free_can_be_given_a_cost() {
    let billed = Billed::new(&|layer| layer, tokens(yearly(99)).cost(|_| 0));
    let receipt = billed.request().await.unwrap();
    for cost in [70, 0, 5] {
        receipt.settle("tokens", cost).unwrap();
        assert_eq!(billed.used().await, [cost]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_refund_from_a_period_that_has_gone_frees_nothing_under_the_next() {
    for (brief, long) in algorithms(Quota::per_minute(10))
        .into_iter()
        .zip(algorithms(yearly(10)))
    {
        let billed = Billed::new(&|layer| layer, tokens(brief));
        let late = billed.request().await.unwrap();
        tokio::time::sleep(secs(200)).await;
        billed.0.handle().replace_rules([tokens(long)]).unwrap();
        billed.request().await.unwrap();
        late.settle("tokens", 0).unwrap();
        assert_eq!(billed.used().await, [10], "{long}");
    }
}
