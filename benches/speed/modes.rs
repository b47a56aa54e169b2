//! Strict, leased and sticky: what three nodes admit of one key, and what that costs Redis.

use std::time::Instant;

use futures_util::future::join_all;
use tower_weir::{Limiter, MemoryStore, Quota, RedisStore, store::Store};

use crate::support::{ms, redis::Redis, secs};

const LIMIT: u32 = 2_000;

/// Offers `per_tick` requests every 5 ms for six seconds, and returns when each admitted one was.
async fn offer<S: Store + Clone>(stores: &[S], shares: [u32; 3], per_tick: usize) -> Vec<f64> {
    let nodes: Vec<_> = stores
        .iter()
        .map(|store| Limiter::with_store(Quota::per_second(LIMIT), "modes", store.clone()))
        .collect();
    let (mut random, mut ticks, start) = (
        fastrand::Rng::with_seed(1),
        tokio::time::interval(ms(5)),
        Instant::now(),
    );
    let mut admitted = Vec::new();
    for _ in 0..1_200 {
        ticks.tick().await;
        let mut node = || {
            let pick = random.u32(..shares.iter().sum::<u32>());
            &nodes[usize::from(pick >= shares[0]) + usize::from(pick >= shares[0] + shares[1])]
        };
        let decisions = join_all((0..per_tick).map(|_| node().check_async("key"))).await;
        admitted.extend(
            decisions
                .iter()
                .filter(|decision| decision.is_allowed())
                .map(|_| start.elapsed().as_secs_f64()),
        );
    }
    admitted
}

/// The most by which any stretch of time exceeds the bucket and its refill.
fn overshoot(admitted: &[f64]) -> f64 {
    let (mut level, mut last, mut peak) = (0.0f64, 0.0, 0.0f64);
    for &at in admitted {
        level = (level - (at - last) * f64::from(LIMIT)).max(0.0) + 1.0;
        (last, peak) = (at, peak.max(level));
    }
    (peak - f64::from(LIMIT)).max(0.0)
}

#[tokio::main(flavor = "current_thread")]
pub(crate) async fn run() {
    println!(
        "\n| Mode | Load | Spread | Admitted, of what the limit allows | Worst overshoot | Script calls per 1,000 requests |"
    );
    println!("|---|---|---|---|---|---|");
    for (load, per_tick) in [("half the limit", 5), ("3 times the limit", 30)] {
        for (mode, spread, shares) in [
            ("strict", "even", [1, 1, 1]),
            ("leased", "even", [1, 1, 1]),
            ("leased", "90/10", [90, 5, 5]),
            ("sticky", "one node", [1, 0, 0]),
        ] {
            let redis = Redis::start();
            let builder = RedisStore::builder(redis.url());
            let builder = if mode == "leased" {
                builder.leased(secs(1))
            } else {
                builder
            };
            let admitted = match mode {
                "sticky" => offer(&[MemoryStore::new()], shares, per_tick).await,
                _ => {
                    offer(
                        &join_all((0..3).map(async |_| builder.clone().connect().await.unwrap()))
                            .await,
                        shares,
                        per_tick,
                    )
                    .await
                }
            };
            let offered = 1_200.0 * per_tick as f64;
            let share = 100.0 * admitted.len() as f64 / offered.min(7.0 * f64::from(LIMIT));
            let calls = redis.script_calls() as f64 * 1e3 / offered;
            println!(
                "| {mode} | {load} | {spread} | {share:.1}% | {:.0} requests | {calls:.0} |",
                overshoot(&admitted)
            );
        }
    }
}
