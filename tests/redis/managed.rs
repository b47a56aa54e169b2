//! The rules of managed services, and of users with few rights.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use futures_util::future::join_all;
use tower_weir::{RateLimitLayer, RedisCredentials, RedisStore, Rule, key};

use crate::{
    connect, exact, is_decided, limiter, reaches_every_node, relay, rush,
    support::{
        eventually,
        http::{app, call, passes},
        logs::Logs,
        ms,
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
async fn a_missing_right_to_list_slots_is_named_and_used_once_it_is_given() {
    let logs = Logs::capture();
    let cluster = Redis::configured_cluster("user weir on >pw ~weir:* +@all -cluster");
    let url = format!("redis://weir:pw@127.0.0.1:{}", cluster[0].port);
    reaches_every_node(&RedisStore::connect(&url).await.unwrap(), &cluster).await;
    let store = RedisStore::connect(url).await.unwrap();
    let (limiter, mut next) = (limiter(yearly(9), &store), 1_000..);
    eventually("the log names the right", async || {
        assert!(is_decided(&limiter, next.next().unwrap()).await);
        logs.count("+cluster|slots") > 0
    })
    .await;

    for node in &cluster {
        node.cli("ACL SETUSER weir +cluster|slots");
    }
    eventually("no call is redirected", async || {
        cluster[0].cli("CONFIG RESETSTAT");
        for key in next.by_ref().take(30) {
            assert!(is_decided(&limiter, key).await);
        }
        !cluster[0].cli("INFO errorstats").contains("MOVED")
    })
    .await;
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

#[tokio::test]
async fn connecting_fails_and_says_why_if_the_keys_cannot_be_written() {
    let redis =
        Redis::configured("user other on >pw ~other:* +@all\nuser reader on >pw ~* +@all -set");
    let replica = Redis::configured(&format!("replicaof 127.0.0.1 {}", redis.port));
    replica.wait_until("INFO replication", "master_link_status:up");
    let as_user = |user: &str| format!("redis://{user}:pw@127.0.0.1:{}", redis.port);
    for (url, reasons) in [
        (replica.url(), ["READONLY"; 2]),
        (as_user("other"), ["NOPERM"; 2]),
        (
            as_user("reader"),
            ["can't run this command", "no permissions to run"],
        ),
    ] {
        let error = RedisStore::connect(url).await.unwrap_err().to_string();
        assert!(
            reasons.iter().any(|reason| error.contains(reason)),
            "{error}"
        );
    }
    connect(&redis).await;
    assert!(redis.keys().is_empty());
}

#[tokio::test]
async fn credentials_are_asked_for_at_each_connection() {
    let cluster = Redis::configured_cluster("user app on >one ~weir:* +@all");
    let token = Arc::new(Mutex::new(Ok("one")));
    let source = token.clone();
    let builder = RedisStore::builder(cluster[0].url()).credentials(move || {
        let token: Result<&str, &str> = *source.lock().unwrap();
        async move { token.map(|token| RedisCredentials::password(token).user("app")) }
    });
    let store = builder.clone().connect().await.unwrap();

    *token.lock().unwrap() = Ok("two");
    for node in &cluster {
        node.cli("ACL SETUSER app resetpass >two");
        assert_ne!(node.cli("CLIENT KILL USER app"), "0");
    }
    tokio::time::sleep(ms(50)).await;
    reaches_every_node(&store, &cluster).await;

    *token.lock().unwrap() = Err("the vault is sealed");
    let error = builder.connect().await.unwrap_err().to_string();
    assert!(
        error.contains("cannot get credentials: the vault is sealed"),
        "{error}"
    );
}

#[cfg(feature = "config")]
#[tokio::test]
async fn a_file_can_name_a_password_that_changes_for_a_user_of_one_namespace() {
    let redis = Redis::configured("user app on >one ~weir:*:shop:* +@all");
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "one\r\n").unwrap();
    let config: tower_weir::config::Config = format!(
        "[store]\nredis = 'redis://app@127.0.0.1:{}'\npassword_file = {:?}\nnamespace = 'shop'\n\
         required = true\non_failure = 'closed'\ndeadline = '10s'\n\
         [[rule]]\nname = 'a'\nkey = 'global'\nlimit = '3/day'",
        redis.port,
        file.path()
    )
    .parse()
    .unwrap();
    let app = app(config.layer().await.unwrap());
    assert_eq!(passes(&app, 1, "/", &[]).await, 1);
    std::fs::write(&file, "two\n").unwrap();
    redis.cli("ACL SETUSER app resetpass >two");
    redis.cli("CLIENT KILL USER app");
    tokio::time::sleep(ms(50)).await;
    assert_eq!(passes(&app, 5, "/", &[]).await, 2);

    redis.cli("ACL SETUSER app resetkeys");
    assert!(
        config
            .layer()
            .await
            .unwrap_err()
            .to_string()
            .contains("NOPERM")
    );
}

#[tokio::test]
async fn a_sentinel_that_names_a_replica_is_passed_over() {
    let (old, new) = (Redis::start(), Redis::start());
    // It cannot fail over by itself, so it goes on naming the old master.
    let stale = Redis::sentinel(old.port, "");
    stale.cli("SENTINEL SET Shop quorum 5");
    let current = Redis::sentinel(new.port, "");
    let builder = RedisStore::builder("redis://Shop").sentinels([stale.url(), current.url()]);
    let earlier = builder.clone().connect().await.unwrap();
    // Without the link, the two Sentinels do not hear of each other.
    old.cli(&format!(
        "REPLICAOF 127.0.0.1 {}",
        crate::support::process::free_port()
    ));

    let later = builder.connect().await.unwrap();
    assert_eq!(rush(&limiter(yearly(5), &earlier), "key", 3).await, 3);
    assert_eq!(rush(&limiter(yearly(5), &later), "key", 3).await, 2);
    assert_eq!(new.keys().len(), 1);
}
