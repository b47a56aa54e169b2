//! Strict mode on a healthy Redis.

use futures_util::future::join_all;
use tower_weir::{Overload, Priority, Quota, RateLimitLayer, Rule, key, store::conformance};

use crate::{
    connect, exact, limiter, rush,
    support::{
        algorithms, eventually,
        http::{app, call, passes},
        ms,
        redis::Redis,
        secs, yearly,
    },
};

#[tokio::test(flavor = "multi_thread")]
async fn the_store_conforms_on_one_server_and_on_a_cluster() {
    let (single, cluster) = (Redis::start(), Redis::cluster());
    conformance::run(connect(&single).await).await.unwrap();
    conformance::run(connect(&cluster[0]).await).await.unwrap();
    assert!(cluster.iter().all(|node| !node.keys().is_empty()));
}

#[tokio::test]
async fn concurrent_requests_on_one_key_share_calls_and_count_exactly() {
    let redis = Redis::start();
    let store = connect(&redis).await;
    for (index, quota) in algorithms(yearly(150)).into_iter().enumerate() {
        let before = redis.script_calls();
        assert_eq!(
            rush(&limiter(quota, &store), &index.to_string(), 400).await,
            150,
            "{quota}"
        );
        assert!((7..=20).contains(&(redis.script_calls() - before)));
    }
}

#[tokio::test]
async fn delay_and_shed_work_on_every_algorithm() {
    let redis = Redis::start();
    let store = connect(&redis).await;
    let try_out = async |(index, (quick, slow))| {
        let layer = |quota, overload, name: &str| {
            let layer = RateLimitLayer::new(quota, key::global())
                .overload(overload)
                .on_failure(exact());
            app(layer.store(&format!("{name}-{index}"), store.clone()))
        };
        let delaying = layer(quick, Overload::delay(secs(10)), "delay");
        assert!(
            join_all((0..5).map(|_| call(&delaying, "/", &[])))
                .await
                .iter()
                .all(|reply| reply.status == 200)
        );
        let shedding = layer(slow, Overload::shed(), "shed");
        assert_eq!(
            (
                passes(&shedding, 10, "/", &[]).await,
                call(&shedding, "/", &[]).await.status
            ),
            (6, 503)
        );
    };
    join_all(
        algorithms(Quota::new(4, ms(100)).unwrap())
            .into_iter()
            .zip(algorithms(yearly(8)))
            .enumerate()
            .map(try_out),
    )
    .await;
}

#[tokio::test]
async fn a_refusal_on_one_key_leaves_the_others_uncharged_even_across_slots() {
    let (single, cluster) = (Redis::start(), Redis::cluster());
    for redis in [&single, &cluster[1]] {
        let rules = [
            Rule::new("all", yearly(5), key::global()),
            Rule::new(
                "user",
                yearly(3).sliding_log(),
                key::header("user").unwrap(),
            )
            .quota(Quota::per_day(9)),
        ];
        let layer = RateLimitLayer::from_rules(rules)
            .unwrap()
            .store("a{b}:c", connect(redis).await)
            .on_failure(exact());
        let (handle, app) = (layer.handle(), app(layer));
        assert_eq!(passes(&app, 9, "/", &[("user", "{a}:1")]).await, 3);
        assert_eq!(passes(&app, 9, "/", &[("user", "{a}:2")]).await, 2);
        eventually("the refund has arrived", async || {
            handle.peek("user", "{a}:2").await.unwrap().remaining() == 1
        })
        .await;
    }
}

#[tokio::test]
async fn braces_in_a_key_do_not_choose_its_slot() {
    let cluster = Redis::cluster();
    let limiter = limiter(yearly(1), &connect(&cluster[0]).await);
    for index in 0..60 {
        assert_eq!(rush(&limiter, &format!("{{same}}:{index}"), 2).await, 1);
    }
    assert!(cluster.iter().all(|node| node.keys().len() > 5));
}

#[tokio::test]
async fn a_refused_client_costs_redis_next_to_nothing() {
    let redis = Redis::start();
    let limiter = limiter(yearly(10), &connect(&redis).await);
    let _ = limiter.check_n_async("attacker", 10).await;
    let (before, start) = (redis.script_calls(), std::time::Instant::now());
    for _ in 0..5_000 {
        assert!(limiter.check_async("attacker").await.retry_after().unwrap() > secs(86_400));
    }
    assert!(redis.script_calls() - before <= 2 + start.elapsed().as_secs());
}

#[tokio::test]
async fn a_remembered_refusal_does_not_hide_a_longer_wait_under_another_rule() {
    let redis = Redis::start();
    let rules = [
        Rule::new("all", Quota::per_hour(2), key::global()),
        Rule::new("user", yearly(1), key::header("user").unwrap()),
    ];
    let app = app(RateLimitLayer::from_rules(rules)
        .unwrap()
        .store("test", connect(&redis).await)
        .on_failure(exact()));
    for (user, passed) in [("a", 1), ("b", 1), ("c", 0)] {
        assert_eq!(passes(&app, 1, "/", &[("user", user)]).await, passed);
    }
    let (before, start) = (redis.script_calls(), std::time::Instant::now());
    for _ in 0..100 {
        let wait = call(&app, "/", &[("user", "a")])
            .await
            .header("retry-after");
        assert!(wait.parse::<u64>().unwrap() > 86_400);
    }
    assert!(redis.script_calls() - before <= 2 + start.elapsed().as_secs());
}

#[tokio::test]
async fn a_remembered_refusal_minds_cost_priority_and_tier() {
    let redis = Redis::start();
    let limiter = limiter(yearly(10), &connect(&redis).await);
    let shed = async |priority| {
        limiter
            .decide_async("key", 1, Overload::shed(), priority)
            .await
            .is_allowed()
    };
    let _ = limiter.check_n_async("key", 6).await;
    assert!(
        !limiter.check_n_async("key", 5).await.is_allowed()
            && limiter.check_n_async("key", 1).await.is_allowed()
    );
    assert!(!shed(Priority::Low).await && shed(Priority::Critical).await);
    assert!(
        limiter
            .with_quota(yearly(100))
            .check_n_async("key", 5)
            .await
            .is_allowed()
    );
}

#[tokio::test]
async fn refunds_blocks_and_resets_reach_redis() {
    let redis = Redis::start();
    let rule = Rule::new("login", yearly(2), key::global())
        .count_only_failures()
        .block_for(secs(60));
    let layer = RateLimitLayer::from_rules([rule])
        .unwrap()
        .store("test", connect(&redis).await)
        .on_failure(exact());
    let handle = layer.handle();
    let app = axum::Router::new()
        .route("/", axum::routing::get(async || {}))
        .fallback(async || http::StatusCode::FORBIDDEN)
        .layer(layer);
    assert_eq!(passes(&app, 20, "/", &[]).await, 20);
    for status in [403, 403, 429, 429] {
        assert_eq!(call(&app, "/wrong", &[]).await.status, status);
    }
    handle
        .reset("login", tower_weir::Key::global())
        .await
        .unwrap();
    assert_eq!(call(&app, "/", &[]).await.status, 200);
}

/// Paused tokio time puts this node's clock in 1970.
#[test]
fn the_nodes_clock_has_no_effect() {
    let redis = Redis::start();
    let normal = tokio::runtime::Runtime::new().unwrap();
    let store = normal.block_on(connect(&redis));
    let quota = yearly(3).fixed_window();
    let skewed = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap();
    let behind = skewed.block_on(async { limiter(quota, &store) });
    let [first, second] =
        [&limiter(quota, &store), &behind].map(|node| normal.block_on(node.check_async("key")));
    assert_eq!((first.remaining(), second.remaining()), (2, 1));
    assert!(first.reset_after().abs_diff(second.reset_after()) < secs(30));
}
