//! Passwords, ACL users and TLS.

use tower_weir::RedisStore;

use crate::{
    limiter, rush,
    support::{process::free_port, redis::Redis, yearly},
};

#[tokio::test]
async fn passwords_and_an_acl_user_with_the_documented_rights_work() {
    let redis = Redis::configured(
        "requirepass p@ss\nuser weir on >s3cret ~weir:* +eval +evalsha +time +mget +set +del +ping",
    );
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

#[cfg(feature = "redis-tls")]
#[tokio::test]
async fn tls_checks_the_server_and_presents_a_client_certificate() {
    let (dir, port) = (tempfile::TempDir::new().unwrap(), free_port());
    crate::support::process::make_certificate(dir.path());
    let [cert, key] =
        ["cert.pem", "key.pem"].map(|name| dir.path().join(name).display().to_string());
    let _redis = Redis::configured(&format!(
        "tls-port {port}\ntls-cert-file {cert}\ntls-key-file {key}\ntls-ca-cert-file {cert}"
    ));
    let [cert, key] = [cert, key].map(|path| std::fs::read(path).unwrap());

    let untrusting = RedisStore::builder(format!("rediss://127.0.0.1:{port}"))
        .client_certificate(cert.clone(), key);
    assert!(untrusting.clone().connect().await.is_err());
    let store = untrusting.root_certificates(cert).connect().await.unwrap();
    assert_eq!(rush(&limiter(yearly(3), &store), "key", 5).await, 3);
}
