//! Refunds, blocks, receipts and changes of rule, on Redis.

use std::cell::Cell;

use tower_weir::RateLimitLayer;

use crate::{connect, exact, support::redis::Redis};

/// Each layer gets a namespace of its own, on a server that lives as long as the function.
async fn on_redis() -> impl Fn(RateLimitLayer) -> RateLimitLayer {
    let (redis, layers) = (Redis::start(), Cell::new(0));
    let store = connect(&redis).await;
    move |layer| {
        let namespace = format!("{}-{}", redis.port, layers.replace(layers.get() + 1));
        let _alive = &redis;
        layer.store(&namespace, store.clone()).on_failure(exact())
    }
}

crate::amendment_tests!(
    #[tokio::test]
    on_redis().await
);
crate::together_tests!(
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
crate::lasting_tests!(
    #[tokio::test]
    on_redis().await
);
crate::block_tests!(
    #[tokio::test]
    on_redis().await
);
crate::billing_tests!(
    #[tokio::test]
    on_redis().await
);
#[cfg(feature = "calendar")]
crate::store_tests!(#[tokio::test] on_redis().await; billing: a_billing_cycle_turns_at_its_instant);
