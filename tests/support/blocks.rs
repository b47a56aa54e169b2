//! Checks of blocks that every store must pass.
//!
//! Each check takes a function that puts a layer on a store with fresh counters.

use std::time::Duration;

use axum::{Extension, Router, routing::any};
use tokio::time::sleep;
use tower_weir::{Overload, Quota, RateLimitLayer, Receipt, Rule, key};

use super::{
    algorithms,
    http::{app, call, passes},
    ms,
    refunds::{Logins, answer_all, login, per},
    secs, yearly,
};

const HOUR: Duration = secs(3_600);

fn rule(quota: Quota) -> Rule {
    Rule::new("api", quota, key::query("user").unwrap())
}

pub async fn a_block_refuses_at_once_under_any_response_and_spends_nothing(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    let responses = [
        Overload::reject(),
        Overload::delay(2 * HOUR),
        Overload::shed(),
        Overload::allow(),
    ];
    for (quota, overload) in algorithms(yearly(10))
        .into_iter()
        .zip(responses.into_iter().cycle())
    {
        let layer = on_store(RateLimitLayer::from_rules([rule(quota).overload(overload)]).unwrap());
        let (handle, app) = (layer.handle(), app(layer));
        assert_eq!(passes(&app, 1, "/?user=a", &[]).await, 1);
        for user in ["a", "new"] {
            handle.block("api", user, HOUR).await.unwrap();
            let reply = call(&app, &format!("/?user={user}"), &[]).await;
            assert_eq!(
                (reply.status, &*reply.header("x-ratelimit-remaining")),
                (429, "0"),
                "{quota}"
            );
            assert!(reply.header("retry-after").parse::<u64>().unwrap() >= 3_500);
            assert!(reply.text().contains("is blocked"), "{reply:?}");
        }
        assert_eq!(passes(&app, 1, "/?user=b", &[]).await, 1);

        let usage = async || {
            handle
                .usage("api", "a")
                .await
                .map(|it| (it[0].is_blocked(), it[0].used()))
                .unwrap()
        };
        assert_eq!(usage().await, (true, 1));
        handle.block("api", "a", Duration::ZERO).await.unwrap();
        assert_eq!(usage().await, (false, 1));
        handle.reset("api", "new").await.unwrap();
        assert_eq!(passes(&app, 1, "/?user=new", &[]).await, 1);
    }
}

pub async fn a_block_outlives_any_change_of_the_rule_and_leaves_its_counts(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    let years = |count, years: u64| Quota::new(count, secs(years * 365 * 86_400)).unwrap();
    let (short, middle, long) = (years(10, 2), years(20, 5), years(30, 10));
    let layer = on_store(RateLimitLayer::from_rules([rule(middle).quota(short)]).unwrap());
    let (handle, app) = (layer.handle(), app(layer));
    assert_eq!(passes(&app, 3, "/?user=a", &[]).await, 3);
    handle.block("api", "a", HOUR).await.unwrap();
    for changed in [
        rule(short).block_for(secs(1)),
        rule(long).quota(middle).quota(short),
        rule(middle).quota(short).count_only_failures(),
    ] {
        handle.replace_rules([changed]).unwrap();
        for _ in 0..2 {
            let reply = call(&app, "/?user=a", &[]).await;
            assert!(reply.header("retry-after").parse::<u64>().unwrap() >= 3_500);
        }
        let usage = handle.usage("api", "a").await.unwrap();
        assert!(
            usage
                .iter()
                .all(|it| it.is_blocked() && it.remaining() == 0)
        );
    }
    handle.block("api", "a", Duration::ZERO).await.unwrap();
    let usage = handle.usage("api", "a").await.unwrap();
    assert_eq!([usage[0].remaining(), usage[1].remaining()], [17, 7]);
}

pub async fn a_refund_during_a_block_comes_back_and_leaves_the_block(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    let rule = rule(yearly(10).leaky_bucket(3)).overload(Overload::delay(secs(1)));
    let layer = on_store(RateLimitLayer::from_rules([rule]).unwrap().expose_receipt());
    let (handle, operator) = (layer.handle(), layer.handle());
    let handler = async move |Extension(receipt): Extension<Receipt>| {
        operator.block("api", "a", HOUR).await.unwrap();
        receipt.settle("api", 0).unwrap();
    };
    let app = Router::new().fallback(any(handler)).layer(layer);
    assert_eq!(passes(&app, 1, "/?user=a", &[]).await, 1);
    handle.flush().await.unwrap();
    let usage = handle.usage("api", "a").await.unwrap();
    assert_eq!((usage[0].used(), usage[0].is_blocked()), (0, true));
}

pub async fn a_block_does_not_outlive_its_rule(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    let blocking = |time| login(per(2, ms(300)).sliding_log()).block_for(time);
    let changes = [
        (blocking(secs(900)).shadow(), blocking(secs(900)), true),
        (blocking(secs(900)), blocking(Duration::ZERO), true),
        (blocking(secs(900)), blocking(ms(200)), true),
        (blocking(secs(900)), blocking(secs(900)), false),
    ];
    for (index, (before, after, is_free)) in changes.into_iter().enumerate() {
        let logins = Logins::new(&on_store, before);
        answer_all(logins.begin_many(20).await, 200).await;
        sleep(ms(400)).await;
        logins.handle.replace_rules([after]).unwrap();
        // A block that is too long is cut short at the key's next request.
        logins.passes(1, 200).await;
        sleep(ms(400)).await;
        assert_eq!(logins.begin().await.is_some(), is_free, "change {index}");
    }
}

/// Makes a test of each check of blocks by hand. `$setup` gives the function that they take.
#[macro_export]
macro_rules! block_tests {
    (#[$test:meta] $setup:expr) => {
        $crate::store_tests!(#[$test] $setup; blocks:
            a_block_refuses_at_once_under_any_response_and_spends_nothing,
            a_block_outlives_any_change_of_the_rule_and_leaves_its_counts,
            a_refund_during_a_block_comes_back_and_leaves_the_block
        );
    };
}
