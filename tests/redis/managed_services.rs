//! The restrictions of managed Redis services, imitated by ACLs and a relay.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use futures_util::future::join_all;
use tower_weir::{RateLimitLayer, RedisStore, Rule, key};

use crate::{
    connect, exact, limiter, relay, rush,
    support::{
        http::{app, call, passes},
        redis::Redis,
        yearly,
    },
};

fn one_node_cluster() -> Redis {
    let node = Redis::cluster_node("");
    node.add_slots(0..16_384);
    node.wait_until("CLUSTER INFO", "cluster_state:ok");
    node
}

#[tokio::test]
async fn an_endpoint_that_enforces_slots_and_refuses_cluster_gets_calls_split_by_slot() {
    let node = one_node_cluster();
    node.cli("ACL SETUSER default -cluster");

    let limiter = limiter(yearly(2), &connect(&node).await);
    let keys: Vec<_> = (0..100).map(|key| key.to_string()).collect();
    let admitted = join_all(keys.iter().map(|key| rush(&limiter, key, 3))).await;
    assert_eq!(admitted, [2; 100]);

    let rules = [
        Rule::new("all", yearly(3), key::global()),
        Rule::new("user", yearly(2), key::header("user").unwrap()),
    ];
    let layer = RateLimitLayer::from_rules(rules).unwrap();
    let app = app(layer
        .store("rules", connect(&node).await)
        .on_failure(exact()));
    assert_eq!(passes(&app, 5, "/", &[("user", "a")]).await, 2);
    assert_eq!(passes(&app, 5, "/", &[("user", "b")]).await, 1);
    assert_eq!(call(&app, "/", &[("user", "c")]).await.status, 429);
}

#[tokio::test]
async fn no_call_lacks_a_key() {
    let (redis, keyless) = (Redis::start(), Arc::new(AtomicUsize::new(0)));
    let count = keyless.clone();
    let relay = relay::start(redis.port, move |words| {
        (words[0].starts_with("EVAL") && words[2] == "0").then(|| {
            count.fetch_add(1, SeqCst);
            "-ERR Lua scripts without any input keys are not supported.".to_owned()
        })
    });
    let store = RedisStore::connect(format!("redis://{}", relay.address))
        .await
        .unwrap();
    assert_eq!(rush(&limiter(yearly(3), &store), "key", 5).await, 3);
    assert_eq!(keyless.load(SeqCst), 0);
}

#[tokio::test]
async fn a_redirect_with_no_host_is_followed_on_the_same_host() {
    for code in ["MOVED", "ASK"] {
        let (front, owner) = (Redis::start(), one_node_cluster());
        let port = owner.port;
        let relay = relay::start(front.port, move |words| match &*words[0] {
            "CLUSTER" => Some("-ERR unknown command".to_owned()),
            "EVAL" | "EVALSHA" => Some(format!("-{code} 1 :{port}")),
            _ => None,
        });
        let store = RedisStore::connect(format!("redis://{}", relay.address))
            .await
            .unwrap();
        assert_eq!(rush(&limiter(yearly(3), &store), "key", 5).await, 3);
        assert_eq!(owner.keys().len(), 1);
    }
}
