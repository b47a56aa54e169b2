//! Requests under a shared cap of which many places are held, beside requests under a token bucket.

use std::time::Instant;

use futures_util::future::join_all;
use tower_weir::{OnFailure, RateLimitLayer, RedisStore, Rule, SqlStore, key};

use crate::{
    support::{
        caps::{begin, endless, hold, shared},
        postgres::Postgres,
        redis::Redis,
        secs,
    },
    table::{interleaved, roomy},
};

const IN_FLIGHT: u32 = 16;

/// Thousands of requests a second, for one second.
async fn rate(app: &axum::Router) -> f64 {
    let start = Instant::now();
    let lane = async |_| {
        let mut count = 0.0;
        while start.elapsed() < secs(1) {
            assert_eq!(begin(app, "acme", "/").await.status(), 200);
            count += 1.0;
        }
        count
    };
    let counts = join_all((0..IN_FLIGHT).map(lane)).await;
    counts.iter().sum::<f64>() / start.elapsed().as_secs_f64() / 1e3
}

pub(crate) fn run() {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap();
    let (redis, postgres) = (Redis::start(), Postgres::start());
    let on_redis = runtime.block_on(RedisStore::connect(redis.url())).unwrap();
    let on_postgres = runtime.block_on(SqlStore::connect(postgres.url())).unwrap();
    for (name, held) in ["Redis", "Postgres"]
        .into_iter()
        .flat_map(|it| [10, 100, 1_000].map(|held| (it, held)))
    {
        let app = |rule| {
            let (layer, namespace) = (
                RateLimitLayer::from_rules([rule]).unwrap(),
                held.to_string(),
            );
            let layer = match name {
                "Redis" => layer.store(&namespace, on_redis.clone()),
                _ => layer.store(&namespace, on_postgres.clone()),
            };
            endless(layer.on_failure(OnFailure::closed().deadline(secs(10)).unwrap()))
        };
        let apps = [
            shared(held + 2 * IN_FLIGHT),
            Rule::new("plan", roomy(), key::bearer_token()),
        ]
        .map(app);
        // One at a time, as places that are taken together are one entry.
        let _held: Vec<_> = (0..held)
            .map(|_| runtime.block_on(hold(&apps[0], "acme", 1)))
            .collect();
        let [ours, peer] = interleaved(3, |contender| runtime.block_on(rate(&apps[contender])));
        let ratio = ours / peer;
        println!(
            "| {name}, one key with {held} places held | {ours:.1} k/s | {peer:.1} k/s | {ratio:.2} | | |"
        );
    }
}
