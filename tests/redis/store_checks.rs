//! The checks that every store must pass, on Redis.

use std::cell::Cell;

use tower_weir::RateLimitLayer;

use crate::{connect, exact, support::redis::Redis};

/// Starts a Redis that lives as long as the returned closure, which gives each layer its own namespace.
async fn on_redis() -> impl Fn(RateLimitLayer) -> RateLimitLayer {
    let (redis, layers) = (Redis::start(), Cell::new(0));
    let store = connect(&redis).await;
    move |layer| {
        let namespace = format!("{}-{}", redis.port, layers.replace(layers.get() + 1));
        let _alive = &redis;
        layer.store(&namespace, store.clone()).on_failure(exact())
    }
}

crate::refund_tests!(
    #[tokio::test]
    on_redis().await
);
crate::several_limit_tests!(
    #[tokio::test]
    on_redis().await
);
crate::budget_tests!(
    #[tokio::test]
    on_redis().await
);
crate::cap_tests!(
    #[tokio::test]
    on_redis().await
);
crate::quota_change_tests!(
    #[tokio::test]
    on_redis().await
);
crate::block_tests!(
    #[tokio::test]
    on_redis().await
);
crate::receipt_tests!(
    #[tokio::test]
    on_redis().await
);
crate::usage_tests!(
    #[tokio::test]
    on_redis().await
);
crate::store_tests!(#[tokio::test] on_redis().await; quota_changes: a_shorter_period_takes_over_only_what_would_count);
crate::store_tests!(#[tokio::test] on_redis().await; blocks: a_block_does_not_outlive_its_rule);
#[cfg(feature = "calendar")]
crate::store_tests!(#[tokio::test] on_redis().await; calendar: a_billing_cycle_turns_at_its_instant);
