//! An app whose own rustls runs on `ring`, and which installs no provider.

use tower_weir::{Limiter, OnFailure, Quota, RedisStore, SqlStore, store::Store};

async fn limits(store: impl Store + Clone) {
    let limiter = Limiter::with_store(Quota::per_day(1), "ring", store).on_failure(OnFailure::closed());
    limiter.require("key").await.unwrap();
    assert!(limiter.require("key").await.unwrap_err().quota().is_some());
}

#[tokio::main]
async fn main() {
    let [postgres, redis] = ["POSTGRES_URL", "REDIS_URL"].map(|name| std::env::var(name).unwrap());
    limits(SqlStore::connect(postgres).await.unwrap()).await;
    let redis = RedisStore::builder(redis).root_certificates(std::fs::read("../cert.pem").unwrap());
    limits(redis.connect().await.unwrap()).await;
    #[allow(deprecated)]
    let _own = rustls::ClientConfig::builder();
}
