//! Reading a key's usage, as a usage page does.

use axum::{Extension, Router};
use tower_weir::{Quota, Receipt, Rule, key};

use crate::{
    common::layer_on_tokio_time,
    support::{
        http::call,
        remote::{Health, Remote},
        yearly,
    },
};

crate::usage_tests!(
    #[tokio::test(start_paused = true)]
    |layer| layer
);

#[tokio::test(start_paused = true)]
async fn a_handler_reads_its_usage_with_no_call_to_the_store() {
    let (store, plan) = (Remote::new(Health::Up), yearly(1_000).fixed_window());
    let rule = Rule::new("plan", Quota::per_second(900), key::global())
        .quota(plan)
        .cost(|_| 400);
    let other = Rule::new("other", plan, key::global()).path("/other");
    let layer = layer_on_tokio_time([rule, other])
        .store("test", store.clone())
        .expose_receipt();
    let notice = async |Extension(receipt): Extension<Receipt>| {
        assert!(receipt.usage("other").unwrap().is_empty() && receipt.usage("typo").is_err());
        let usage = receipt.usage("plan").unwrap();
        format!(
            "{} of {}, {}",
            usage[0].used(),
            usage[0].limit(),
            usage[1].limit()
        )
    };
    let app = Router::new().fallback(notice).layer(layer);
    for expected in ["400 of 1000, 900", "800 of 1000, 900"] {
        assert_eq!(call(&app, "/", &[]).await.text(), expected);
    }
    assert_eq!(store.calls(), 2);
}

#[cfg(feature = "serde")]
#[tokio::test(start_paused = true)]
async fn usage_and_decisions_serialise() {
    use crate::support::secs;
    use serde_json::{json, to_value};
    use tower_weir::{Limiter, RateLimitLayer};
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
