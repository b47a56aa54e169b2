//! Passwords, ACL users and their rights.

use std::sync::{Arc, Mutex};

use tower_weir::{RedisCredentials, RedisStore};

use crate::{
    connect, is_decided, limiter, reaches_every_node, rush,
    support::{eventually, logs::Logs, ms, process::free_port, redis::Redis, yearly},
};

const USER: &str = "user weir on >s3cret ~weir:* +eval +evalsha +time +mget +set +del +ping";

#[tokio::test]
async fn passwords_and_an_acl_user_with_the_documented_rights_work() {
    let redis = Redis::configured(&format!("requirepass p@ss\n{USER}"));
    for (key, credentials) in ["a", "b"].into_iter().zip([":p%40ss", "weir:s3cret"]) {
        let store = RedisStore::connect(format!("redis://{credentials}@127.0.0.1:{}", redis.port))
            .await
            .unwrap();
        assert_eq!(rush(&limiter(yearly(3), &store), key, 5).await, 3);
    }
}

#[tokio::test]
async fn errors_never_show_the_password() {
    let redis = Redis::configured("requirepass right\nuser weak on >s3cret +ping");
    let (port, closed) = (redis.port, free_port());
    for url in [
        format!("redis://:s3cret@127.0.0.1:{port}"),
        format!("redis://weak:s3cret@127.0.0.1:{port}"),
        format!("redis://:s3cret@127.0.0.1:{closed}"),
        "redis://:s3cret@127.0.0.1:port".to_owned(),
        "http://:s3cret@127.0.0.1".to_owned(),
    ] {
        let builder = RedisStore::builder(url);
        let shown = format!(
            "{builder:?} {:?}",
            builder.clone().connect().await.unwrap_err()
        );
        assert!(!shown.contains("s3cret"), "{shown}");
    }
}

#[tokio::test]
async fn the_documented_rights_are_enough_for_another_database_and_for_a_cluster() {
    let redis = Redis::configured(&format!("{USER} +select"));
    let url = format!("redis://weir:s3cret@127.0.0.1:{}/3", redis.port);
    let store = RedisStore::connect(url).await.unwrap();
    assert_eq!(rush(&limiter(yearly(3), &store), "key", 5).await, 3);
    assert!(redis.cli("INFO keyspace").contains("db3:keys=1"));

    let cluster = Redis::configured_cluster(&format!("{USER} +cluster|slots +asking"));
    let url = format!("redis://weir:s3cret@127.0.0.1:{}", cluster[0].port);
    reaches_every_node(&RedisStore::connect(url).await.unwrap(), &cluster).await;
}

#[tokio::test]
async fn no_part_of_a_password_is_taken_for_the_host() {
    for password in ["ab@127.0.0.1:1#c", "ab@127.0.0.1:1?c"] {
        let url = format!("redis://:{password}@127.0.0.1:2");
        let error = tower_weir::RedisStore::connect(url)
            .await
            .unwrap_err()
            .to_string();
        assert!(
            error.contains("percent-encode") && !error.contains("127.0.0.1"),
            "{error}"
        );
    }
}

#[tokio::test]
async fn an_error_tells_a_mistake_in_set_up_from_an_outage() {
    let mut redis =
        Redis::configured("user default on >right ~* +@all\nuser reader on >right ~* +@all -set");
    let url =
        |account: &str, database| format!("redis://{account}127.0.0.1:{}/{database}", redis.port);
    for wrong in [
        url("", 0),
        url(":wrong@", 0),
        url("reader:right@", 0),
        url(":right@", 99),
        "http://a".into(),
    ] {
        let error = RedisStore::connect(&wrong).await.unwrap_err();
        assert!(!error.is_outage(), "{wrong}: {error}");
    }
    let right = url(":right@", 0);
    let limiter = crate::limiter(
        crate::yearly(1),
        &RedisStore::connect(&right).await.unwrap(),
    );
    redis.process.kill();
    assert!(limiter.reset("key").await.unwrap_err().is_outage());
    assert!(RedisStore::connect(&right).await.unwrap_err().is_outage());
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
    use crate::support::http::{app, passes};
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
