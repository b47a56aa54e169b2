//! The Redis store, on real servers that each test starts and stops.

#[path = "../support/mod.rs"]
mod support;

mod access;
mod caps;
mod cluster;
mod corrections;
mod fairness;
mod faults;
mod format;
mod leased;
mod managed_services;
mod mixed_versions;
mod processes;
mod proxies;
mod relay;
mod soak;
mod sticky;
mod store_checks;
mod strict;
#[cfg(feature = "redis-tls")]
mod tls;

use tower_weir::{Limiter, OnFailure, Quota, RedisStore};

use self::support::{redis::Redis, secs, yearly};

/// These types were unwind safe in the first release, and must stay so.
const _: () = {
    const fn crosses_a_panic<T: std::panic::UnwindSafe + std::panic::RefUnwindSafe>() {}
    crosses_a_panic::<(RedisStore, tower_weir::RedisStoreBuilder)>();
};

async fn connect(redis: &Redis) -> RedisStore {
    RedisStore::connect(redis.url()).await.unwrap()
}

/// Fails closed after a long deadline, so that nothing but Redis can admit a request.
fn exact() -> OnFailure {
    OnFailure::closed().deadline(secs(10)).unwrap()
}

fn limiter(quota: Quota, store: &RedisStore) -> Limiter<RedisStore> {
    Limiter::with_store(quota, "test", store.clone()).on_failure(exact())
}

/// How many of `count` concurrent requests on `key` are admitted.
async fn rush(limiter: &Limiter<RedisStore>, key: &str, count: usize) -> usize {
    let decisions =
        futures_util::future::join_all((0..count).map(|_| limiter.check_async(key))).await;
    assert!(
        decisions.iter().all(|decision| decision.limit() > 0),
        "Redis did not answer"
    );
    decisions
        .iter()
        .filter(|decision| decision.is_allowed())
        .count()
}

/// Whether Redis, and not the failure policy, decides on `key`, under a policy that fails closed.
async fn is_decided(limiter: &Limiter<RedisStore>, key: impl Into<tower_weir::Key>) -> bool {
    limiter.check_async(key).await.limit() > 0
}

async fn reaches_every_node(store: &RedisStore, cluster: &[Redis]) {
    for key in 0..20 {
        let key = key.to_string();
        assert_eq!(rush(&limiter(yearly(3), store), &key, 5).await, 3);
    }
    assert!(cluster.iter().all(|node| !node.keys().is_empty()));
}
