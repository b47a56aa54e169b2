//! Leased mode, with three nodes on one Redis.

use std::time::Instant;

use axum::{Router, http::StatusCode, routing::get};
use tower_weir::{Key, Limiter, Quota, RateLimitLayer, RedisStore, Rule, key, store::conformance};

use crate::{
    connect, exact, limiter, rush,
    support::{
        algorithms, eventually,
        http::{call, passes},
        logs::Logs,
        ms,
        redis::Redis,
        secs, yearly,
    },
};

const EVEN: [usize; 3] = [10, 10, 10];
const SKEWED: [usize; 3] = [27, 2, 1];

async fn leased(redis: &Redis) -> RedisStore {
    RedisStore::builder(redis.url())
        .leased(ms(200))
        .connect()
        .await
        .unwrap()
}

async fn nodes(redis: &Redis, quota: Quota) -> [Limiter<RedisStore>; 3] {
    [
        leased(redis).await,
        leased(redis).await,
        leased(redis).await,
    ]
    .map(|store| limiter(quota, &store))
}

/// Offers 30 requests, spread over the nodes by `weights`.
async fn round(nodes: &[Limiter<RedisStore>; 3], weights: [usize; 3]) -> usize {
    let (a, b, c) = tokio::join!(
        rush(&nodes[0], "key", weights[0]),
        rush(&nodes[1], "key", weights[1]),
        rush(&nodes[2], "key", weights[2])
    );
    a + b + c
}

#[tokio::test(flavor = "multi_thread")]
async fn the_leased_store_conforms() {
    let redis = Redis::start();
    conformance::run(leased(&redis).await).await.unwrap();
}

#[tokio::test]
async fn a_fixed_budget_is_never_overshot_and_undershot_by_at_most_the_leases() {
    let redis = Redis::start();
    let quota = yearly(4_000);
    for quota in [
        quota,
        quota.gcra(4_000),
        quota.fixed_window(),
        quota.sliding_window(),
        quota.sliding_buckets(10),
    ] {
        for weights in [EVEN, SKEWED] {
            redis.cli("FLUSHALL");
            let (nodes, before) = (nodes(&redis, quota).await, redis.script_calls());
            let (mut total, mut at_first_refusal) = (0, None);
            for _ in 0..300 {
                let admitted = round(&nodes, weights).await;
                total += admitted;
                at_first_refusal = at_first_refusal.or((admitted < 30).then_some(total));
            }
            assert!(total <= 4_000, "{quota} {weights:?}: {total}");
            assert!(
                at_first_refusal.unwrap() >= 4_000 - 3 * 200,
                "{quota} {weights:?}: {at_first_refusal:?}"
            );
            assert!(redis.script_calls() - before < 300, "{quota} {weights:?}");
        }
    }
}

#[tokio::test]
async fn a_refilling_bucket_is_overshot_by_at_most_the_leases() {
    let redis = Redis::start();
    for weights in [EVEN, SKEWED] {
        redis.cli("FLUSHALL");
        let (nodes, start) = (
            nodes(&redis, Quota::per_second(1_000)).await,
            Instant::now(),
        );
        let mut total = 0;
        for _ in 0..400 {
            total += round(&nodes, weights).await;
            tokio::time::sleep(ms(1)).await;
        }
        let allowed = 1_000 + start.elapsed().as_millis() as usize;
        assert!(
            total > 1_000 && total <= allowed + 3 * 50,
            "{weights:?}: {total} of {allowed}"
        );
    }
}

#[tokio::test]
async fn unused_tokens_are_returned() {
    let redis = Redis::start();
    let (node, observer) = (
        limiter(yearly(10_000), &leased(&redis).await),
        limiter(yearly(10_000), &connect(&redis).await),
    );
    for _ in 0..3 {
        assert_eq!(rush(&node, "key", 100).await, 100);
    }
    eventually("only what was used is spent", async || {
        observer.check_n_async("key", 0).await.remaining() == 9_700
    })
    .await;
}

#[tokio::test]
async fn small_limits_stay_exact() {
    let redis = Redis::start();
    for quota in algorithms(yearly(99)) {
        redis.cli("FLUSHALL");
        let nodes = nodes(&redis, quota).await;
        for expected in [30, 30, 30, 9, 0] {
            assert_eq!(round(&nodes, SKEWED).await, expected, "{quota}");
        }
    }
}

#[tokio::test]
async fn an_algorithm_that_cannot_be_leased_is_reported_at_set_up() {
    let (logs, redis) = (Logs::capture(), Redis::start());
    let store = leased(&redis).await;
    for quota in algorithms(yearly(1_000)) {
        drop(RateLimitLayer::new(quota, key::global()).store("test", store.clone()));
    }
    assert_eq!(logs.count("cannot be leased"), 2);
    assert!(logs.text().contains("sliding log") && logs.text().contains("leaky bucket"));
}

#[tokio::test]
async fn a_refusal_gives_the_true_time_to_retry() {
    let redis = Redis::start();
    for quota in [yearly(1_010), yearly(1_010).sliding_buckets(10)] {
        redis.cli("FLUSHALL");
        let node = limiter(quota, &leased(&redis).await);
        for _ in 0..1_500 {
            assert!(
                node.check_async("key")
                    .await
                    .retry_after()
                    .is_none_or(|wait| wait > ms(3_600_000)),
                "{quota}"
            );
        }
    }
}

#[tokio::test]
async fn a_pause_gives_the_leased_tokens_back() {
    let redis = Redis::start();
    let rule =
        Rule::new("default", yearly(1_000).fixed_window(), key::global()).obey_retry_after(ms(1));
    let store = RedisStore::builder(redis.url()).leased(secs(60));
    let layer = RateLimitLayer::from_rules([rule])
        .unwrap()
        .store("test", store.connect().await.unwrap())
        .on_failure(exact());
    let handle = layer.handle();
    let app = Router::new()
        .route("/", get(async || {}))
        .fallback(async || (StatusCode::SERVICE_UNAVAILABLE, [("retry-after", "1")]))
        .layer(layer);
    assert_eq!(passes(&app, 99, "/", &[]).await, 99);
    assert_eq!(call(&app, "/busy", &[]).await.status, 503);
    eventually("only what was used is spent", async || {
        let standing = handle.peek("default", Key::global()).await;
        standing.unwrap().remaining() == 900
    })
    .await;
}
