//! Shared caps, where Redis differs from other stores.

use tokio::time::sleep;
use tower_weir::{OnFailure, RateLimitLayer, RedisStore, Rule, key};

use crate::{
    connect, exact,
    support::{
        caps::{endless, hold, shared},
        eventually, ms,
        redis::Redis,
        secs, yearly,
    },
};

fn layer(store: RedisStore) -> RateLimitLayer {
    let rules = [
        shared(50),
        Rule::new("all", yearly(1_000_000), key::global()),
    ];
    RateLimitLayer::from_rules(rules)
        .unwrap()
        .store("test", store)
        .on_failure(exact())
}

#[tokio::test]
async fn concurrent_requests_share_their_calls_and_a_place_that_is_freed_elsewhere_is_seen_at_once()
{
    let redis = Redis::start();
    let (a, b) = (
        layer(connect(&redis).await),
        endless(layer(connect(&redis).await)),
    );
    let (limits, a, before) = (a.handle(), endless(a), redis.script_calls());
    let held = hold(&a, "ann", 50).await;
    assert_eq!((held.len(), hold(&b, "ann", 1).await.len()), (50, 0));
    drop(held);
    limits.flush().await.unwrap();
    assert!(redis.script_calls() - before <= 8);
    assert_eq!(hold(&b, "ann", 60).await.len(), 50);
}

#[tokio::test]
async fn it_holds_on_a_cluster_and_with_leases() {
    let (cluster, single) = (Redis::cluster(), Redis::start());
    let leased = RedisStore::builder(single.url())
        .leased(secs(1))
        .connect()
        .await
        .unwrap();
    for store in [connect(&cluster[0]).await, leased] {
        let layer = layer(store);
        let (limits, app) = (layer.handle(), endless(layer));
        for _ in 0..3 {
            assert_eq!(hold(&app, "ann", 80).await.len(), 50);
            limits.flush().await.unwrap();
        }
    }
}

#[tokio::test]
async fn places_that_a_frozen_redis_gives_late_go_back_and_those_that_it_loses_are_put_in_again() {
    let mut redis = Redis::start();
    let hasty = layer(connect(&redis).await).on_failure(OnFailure::local());
    let (limits, a, b) = (
        hasty.handle(),
        endless(hasty),
        endless(layer(connect(&redis).await)),
    );
    redis.process.signal("STOP");
    let mut held = hold(&a, "ann", 60).await;
    assert_eq!(held.len(), 50);
    held.truncate(10);
    redis.process.signal("CONT");
    sleep(ms(2_500)).await;
    limits.flush().await.unwrap();
    assert_eq!(hold(&b, "ann", 60).await.len(), 40);

    redis.restart();
    eventually("the ten count again", async || {
        hold(&b, "ann", 60).await.len() == 40
    })
    .await;
}

#[tokio::test]
async fn a_renewal_that_redis_answers_late_keeps_the_place() {
    let redis = Redis::start();
    let a = layer(connect(&redis).await);
    let (limits, a, b) = (
        a.handle(),
        endless(a),
        endless(layer(connect(&redis).await)),
    );
    let held = hold(&a, "ann", 50).await;
    redis.process.signal("STOP");
    // The renewals are sent after 4 seconds, and count as failed after 8.
    sleep(ms(8_200)).await;
    redis.process.signal("CONT");
    sleep(ms(300)).await;
    assert_eq!((held.len(), hold(&b, "ann", 1).await.len()), (50, 0));

    drop(held);
    limits.flush().await.unwrap();
    assert_eq!(hold(&b, "ann", 60).await.len(), 50);
}
