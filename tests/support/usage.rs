//! Checks, for every store, of reading a key's usage.
//!
//! Each check takes a function that puts a layer on a store with fresh counters.

use tower_weir::{Key, Quota, RateLimitLayer, Tier};

use super::{
    receipts::{Billed, tokens},
    refunds::{Logins, login, per},
    secs, yearly,
};

pub async fn usage_lists_every_quota_of_the_tier(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    let (long, short) = (yearly(500), Quota::per_day(40).sliding_log());
    let plan = Tier::new([short, long]).unwrap();
    let chosen = plan.clone();
    let billed = Billed::new(
        &on_store,
        tokens(yearly(10)).tier(move |_| Some(chosen.clone())),
    );
    let handle = billed.0.handle();
    let figures = |usage: Vec<tower_weir::Usage>| -> Vec<_> {
        usage
            .iter()
            .map(|it| (it.quota(), it.used(), it.remaining()))
            .collect()
    };
    let under_plan = async || {
        figures(
            handle
                .usage_under("tokens", Key::global(), &plan)
                .await
                .unwrap(),
        )
    };
    assert_eq!(under_plan().await, [(long, 0, 500), (short, 0, 40)]);
    billed.request().await.unwrap();
    assert_eq!(under_plan().await, [(long, 10, 490), (short, 10, 30)]);
    assert_eq!(
        figures(handle.usage("tokens", Key::global()).await.unwrap()),
        under_plan().await
    );
    assert_eq!(
        handle
            .usage_under("tokens", "x", &Tier::unlimited())
            .await
            .unwrap(),
        []
    );
}

pub async fn a_peek_reads_the_tier_that_a_closure_chose(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    let one = Tier::from(yearly(10_000).sliding_log());
    let two = Tier::new([
        yearly(20_000),
        per(10_000, secs(86_400 * 300)).sliding_log(),
    ])
    .unwrap();
    for tier in [one, two] {
        let logins = Logins::new(
            &on_store,
            login(yearly(100)).tier(move |_| Some(tier.clone())),
        );
        let peek = async || {
            let decision = logins.handle.peek("login", Key::global()).await.unwrap();
            (decision.limit(), decision.remaining())
        };
        assert_eq!(peek().await, (100, 100));
        assert_eq!(logins.passes(151, 200).await, 151);
        assert_eq!(peek().await, (10_000, 9_849));
    }
}

/// Makes a test of each check. `$setup` gives the function that they take.
#[macro_export]
macro_rules! usage_tests {
    (#[$test:meta] $setup:expr) => {
        $crate::store_tests!(#[$test] $setup; usage:
            usage_lists_every_quota_of_the_tier,
            a_peek_reads_the_tier_that_a_closure_chose
        );
    };
}
