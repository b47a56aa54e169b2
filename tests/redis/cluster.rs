//! A Cluster that loses and gains masters.

use tokio::task::block_in_place;
use tower_weir::{Limiter, OnFailure, Overload, Quota, RateLimitLayer, RedisStore, Rule, key};

use crate::{
    connect, is_decided, limiter, rush,
    support::{
        eventually,
        http::{app, call},
        redis::Redis,
        secs, yearly,
    },
};

const QUICK: &str = "cluster-node-timeout 1000\ncluster-replica-validity-factor 0";

/// For each master, a key that it holds.
async fn key_on_each(limiter: &Limiter<RedisStore>, cluster: &[Redis; 3]) -> [String; 3] {
    let mut keys = [const { None }; 3];
    for key in (0..).map(|index: u32| index.to_string()) {
        let before = cluster.each_ref().map(|node| node.keys().len());
        assert!(is_decided(limiter, &key).await);
        let owner = (0..3).find(|&index| cluster[index].keys().len() > before[index]);
        keys[owner.unwrap()] = Some(key);
        if keys.iter().all(Option::is_some) {
            break;
        }
    }
    keys.map(Option::unwrap)
}

fn replica_of_first(cluster: &[Redis; 3]) -> Redis {
    let replica = cluster[0].cluster_replica(QUICK);
    for node in cluster {
        node.wait_until("CLUSTER NODES", "slave");
    }
    replica
}

async fn all_are_decided(limiter: &Limiter<RedisStore>, keys: &[String]) {
    for key in keys {
        eventually("Redis decides", async || is_decided(limiter, key).await).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_node_in_the_url_freezes_and_its_replica_takes_over() {
    let cluster = Redis::configured_cluster(QUICK);
    let replica = replica_of_first(&cluster);
    let limiter = limiter(yearly(1_000_000), &connect(&cluster[0]).await);
    let keys = key_on_each(&limiter, &cluster).await;
    cluster[0].process.signal("STOP");
    block_in_place(|| replica.wait_until("ROLE", "master"));
    all_are_decided(&limiter.on_failure(OnFailure::closed()), &keys).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_node_in_the_url_has_died_and_another_master_pauses() {
    let mut cluster = Redis::configured_cluster(QUICK);
    let replica = replica_of_first(&cluster);
    let limiter = limiter(yearly(1_000_000), &connect(&cluster[0]).await);
    let keys = key_on_each(&limiter, &cluster).await;
    cluster[0].process.kill();
    block_in_place(|| replica.wait_until("ROLE", "master"));
    all_are_decided(&limiter, &keys).await;

    cluster[1].process.signal("STOP");
    assert!(!is_decided(&limiter, &keys[1]).await);
    tokio::time::sleep(secs(1)).await;
    cluster[1].process.signal("CONT");
    all_are_decided(&limiter, &keys).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_master_that_is_dead_or_frozen_fails_no_request_for_the_others() {
    for signal in ["KILL", "STOP"] {
        let cluster = Redis::configured_cluster("cluster-require-full-coverage no");
        let store = connect(&cluster[0]).await;
        let limiter = limiter(yearly(1_000_000), &store);
        let keys = key_on_each(&limiter, &cluster).await;
        let policy = OnFailure::closed().deadline(secs(1)).unwrap();
        let limiter = limiter.on_failure(policy);
        let by = |name: &str| Rule::new(name, yearly(1_000_000), key::header(name).unwrap());
        let layer = RateLimitLayer::from_rules([by("a"), by("b")]).unwrap();
        let app = app(layer.store("two", store).on_failure(policy));
        let status = async |a: usize, b: usize| {
            call(&app, "/", &[("a", &keys[a]), ("b", &keys[b])])
                .await
                .status
        };

        cluster[0].process.signal(signal);
        let failing =
            (0..5).map(|_| async { (is_decided(&limiter, &keys[0]).await, status(1, 0).await) });
        assert_eq!(
            futures_util::future::join_all(failing).await,
            [(false, 503); 5]
        );
        for _ in 0..50 {
            assert!(is_decided(&limiter, &keys[1]).await && is_decided(&limiter, &keys[2]).await);
            assert_eq!(status(1, 2).await, 200);
        }
        // Nor does it keep another server from starting.
        connect(&cluster[1]).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slot_is_followed_to_a_new_master_that_has_no_other() {
    let cluster = Redis::cluster();
    let limiter = limiter(yearly(10), &connect(&cluster[0]).await);
    assert_eq!(rush(&limiter, "key", 3).await, 3);
    let source = cluster.iter().find(|node| !node.keys().is_empty()).unwrap();
    let slot = source.cli(&format!("CLUSTER KEYSLOT {}", source.keys()[0]));
    let added = Redis::cluster_node("");
    added.meet(source);
    added.wait_until("CLUSTER INFO", "cluster_state:ok");

    source.begin_moving(&slot, &added);
    assert_eq!(rush(&limiter, "key", 3).await, 3);
    source.finish_moving(&slot, &added);
    assert_eq!(rush(&limiter, "key", 9).await, 4);
    assert_eq!((source.keys().len(), added.keys().len()), (0, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_store_that_starts_lazily_finds_the_cluster_through_any_listed_node() {
    let cluster = Redis::cluster();
    let dead = format!("redis://127.0.0.1:{}", crate::support::process::free_port());
    let store = RedisStore::builder(dead).cluster_nodes([cluster[1].url()]);
    let store = store.connect_lazily().unwrap();
    all_are_decided(&limiter(yearly(9), &store), &["first".to_owned()]).await;
    crate::reaches_every_node(&store, &cluster).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refusal_by_another_key_refunds_only_the_quotas_that_were_charged() {
    let cluster = Redis::configured_cluster("");
    let shorter = Quota::new(5, secs(300 * 86_400)).unwrap().fixed_window();
    let rules = [
        Rule::new("user", yearly(1), |_| Some("a".into()))
            .quota(shorter)
            .overload(Overload::delay(secs(999 * 86_400))),
        Rule::new("all", yearly(1), key::global()),
    ];
    let layer = RateLimitLayer::from_rules(rules).unwrap();
    let layer = (layer.store("test", connect(&cluster[0]).await)).on_failure(crate::exact());
    let (handle, app) = (layer.handle(), app(layer));
    for status in [200, 429] {
        assert_eq!(call(&app, "/", &[]).await.status, status);
    }
    let usage = async || handle.usage("user", "a").await.unwrap();
    eventually("the slot is back", async || usage().await[0].used() == 1).await;
    assert_eq!(usage().await[1].used(), 1);
}
