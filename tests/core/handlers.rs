//! Limits inside a handler: a `Limiter`, and the layer's `Decision`.

use axum::{Extension, Router, extract::State, routing::get};
use tower_weir::{
    Decision, Limiter, OnFailure, Quota, RateLimitLayer, Reason, Refusal, Rule, key,
    store::{Answer, Charge, Store, StoreError},
};

use crate::{
    common::global_layer,
    support::{
        algorithms,
        http::{app, call},
        secs, yearly,
    },
};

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

#[tokio::test]
async fn handlers_can_opt_in_to_the_decision() {
    let handler = async |decision: Option<Extension<Decision>>| {
        format!("{:?}", decision.map(|decision| decision.remaining()))
    };
    for (layer, expected) in [
        (global_layer(Quota::per_minute(5)), "None"),
        (
            global_layer(Quota::per_minute(5)).expose_decision(),
            "Some(4)",
        ),
    ] {
        assert_eq!(
            call(
                &Router::new().route("/", get(handler)).layer(layer),
                "/",
                &[]
            )
            .await
            .text(),
            expected
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_decision_prints_its_times_as_durations() {
    let limiter = tower_weir::Limiter::new(Quota::per_minute(2));
    let _ = limiter.check("key");
    assert_eq!(
        format!("{:?}", limiter.check_n("key", 3)),
        "Decision { is_allowed: false, limit: 2, remaining: 1, retry_after: None, reset_after: 30s, delay: 0ns }"
    );
}

#[tokio::test]
async fn a_handler_that_takes_its_decision_as_the_manual_says_works_under_an_unlimited_tier() {
    let unlimited =
        |request: &http::request::Parts| request.uri.query().map(|_| tower_weir::Tier::unlimited());
    let rule = Rule::new("api", Quota::per_day(5), key::global()).tier(unlimited);
    let handler = async |decision: Option<Extension<Decision>>| {
        format!("{:?}", decision.map(|it| it.remaining()))
    };
    let limit = RateLimitLayer::from_rules([rule])
        .unwrap()
        .expose_decision();
    let app = Router::new().fallback(handler).layer(limit);
    assert_eq!(call(&app, "/", &[]).await.text(), "Some(4)");
    assert_eq!(call(&app, "/?staff", &[]).await.text(), "None");
}
