//! Refunds, late costs and write-backs, through a Redis that misbehaves.

use tokio::{task::block_in_place, time::sleep};
use tower_weir::{Limiter, OnFailure, Quota, RedisStore};

use crate::{
    connect, limiter, rush,
    support::{eventually, ms, redis::Redis, secs, yearly},
};

fn plan() -> Quota {
    yearly(10_000).fixed_window()
}

async fn leased(redis: &Redis, term: u64) -> Limiter<RedisStore> {
    let store = RedisStore::builder(redis.url())
        .leased(ms(term))
        .connect()
        .await;
    limiter(plan(), &store.unwrap())
}

async fn used(redis: &Redis, key: &str) -> u64 {
    let look = limiter(plan(), &connect(redis).await)
        .check_n_async(key, 0)
        .await;
    look.limit() - look.remaining()
}

async fn serve(limiter: &Limiter<RedisStore>, count: usize) {
    for _ in 0..count / 10 {
        assert_eq!(rush(limiter, "key", 10).await, 10);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flush_gives_leases_back() {
    let redis = Redis::start();
    let limiter = leased(&redis, 60_000).await;
    serve(&limiter, 300).await;
    assert!(used(&redis, "key").await > 300);
    limiter.flush().await.unwrap();
    assert_eq!(used(&redis, "key").await, 300);
}

#[tokio::test(flavor = "multi_thread")]
async fn leases_go_back_once_redis_takes_writes_again() {
    for (fault, cure) in [
        ("CONFIG SET maxmemory 1", "CONFIG SET maxmemory 0"),
        // As for a master that a failover has made a replica. Nothing listens on that port.
        ("REPLICAOF 127.0.0.1 1", "REPLICAOF NO ONE"),
    ] {
        let redis = Redis::start();
        let limiter = leased(&redis, 700).await;
        serve(&limiter, 300).await;
        sleep(ms(50)).await;
        redis.cli(fault);
        sleep(secs(3)).await;
        redis.cli(cure);
        eventually(fault, async || used(&redis, "key").await == 300).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn calls_that_a_frozen_redis_runs_late_are_counted_once() {
    // The longer freeze outlasts the connection.
    for freeze in [ms(400), secs(4)] {
        let redis = Redis::start();
        let store = connect(&redis).await;
        let [local, closed] = [OnFailure::local(), OnFailure::closed()]
            .map(|policy| Limiter::with_store(plan(), "test", store.clone()).on_failure(policy));
        redis.process.signal("STOP");
        let requests = (0..30).map(|_| async {
            tokio::join!(local.check_async("served"), closed.check_async("refused"))
        });
        let decisions = futures_util::future::join_all(requests).await;
        assert!(
            decisions
                .iter()
                .all(|it| it.0.is_allowed() && !it.1.is_allowed())
        );
        for _ in 0..20 {
            assert!(local.check_async("served").await.is_allowed());
        }
        assert!(local.flush().await.is_err());
        sleep(freeze).await;
        redis.process.signal("CONT");
        eventually("all is sent", async || local.flush().await.is_ok()).await;
        assert_eq!(
            [used(&redis, "served").await, used(&redis, "refused").await],
            [50, 0]
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bucket_counts_the_calls_of_a_freeze_once_too() {
    let (redis, quota) = (Redis::start(), Quota::per_hour(3_600));
    let local = Limiter::with_store(quota, "test", connect(&redis).await);
    redis.process.signal("STOP");
    assert_eq!(rush(&local, "key", 200).await, 200);
    sleep(secs(2)).await;
    redis.process.signal("CONT");
    eventually("all is sent", async || local.flush().await.is_ok()).await;
    let used = 3_600 - local.check_n_async("key", 0).await.remaining();
    assert!((150..=200).contains(&used), "{used}");
}

#[tokio::test(flavor = "multi_thread")]
async fn what_was_served_while_redis_was_gone_is_written_back() {
    let mut redis = Redis::start();
    let limiter = Limiter::with_store(plan(), "test", connect(&redis).await);
    redis.process.kill();
    sleep(ms(100)).await;
    serve(&limiter, 50).await;
    block_in_place(|| redis.restart());
    eventually("it is written back", async || {
        used(&redis, "key").await == 50
    })
    .await;
}

#[tokio::test]
async fn a_keys_counters_expire_together() {
    let redis = Redis::start();
    for (long, short) in [
        (Quota::per_day(10), Quota::per_second(10)),
        (Quota::per_day(1_000_000), Quota::per_hour(1)),
        (
            yearly(10).fixed_window(),
            Quota::per_second(10).sliding_log(),
        ),
    ] {
        redis.cli("FLUSHALL");
        let rule = tower_weir::Rule::new("plan", long, tower_weir::key::global()).quota(short);
        let layer = tower_weir::RateLimitLayer::from_rules([rule]).unwrap();
        let app = crate::support::http::app(
            layer
                .store("test", connect(&redis).await)
                .on_failure(crate::exact()),
        );
        crate::support::http::call(&app, "/", &[]).await;
        let seconds_left =
            |key: &String| redis.cli_with(&["TTL", key]).trim().parse::<u64>().unwrap();
        let left: Vec<_> = redis.keys().iter().map(seconds_left).collect();
        assert!(
            left[0].abs_diff(left[1]) <= 5 && left[0] > 3_000,
            "{long}: {left:?}"
        );
    }
}
