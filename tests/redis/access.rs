//! Passwords and ACL users.

use tower_weir::RedisStore;

use crate::{
    limiter, reaches_every_node, rush,
    support::{process::free_port, redis::Redis, yearly},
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
