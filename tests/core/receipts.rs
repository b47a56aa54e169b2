//! Receipts, with which a handler settles a request's cost or holds its place.

use axum::{Extension, Router};
use tower_weir::{InFlight, Key, Quota, RateLimitLayer, Receipt, Rule, key};

use crate::support::{
    algorithms,
    http::passes,
    receipts::{Billed, tokens},
    secs, yearly,
};

crate::receipt_tests!(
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
