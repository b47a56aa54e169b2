//! TLS, to one server, through Sentinel and on a Cluster.

use tempfile::TempDir;
use tower_weir::{RedisStore, RedisStoreBuilder};

use crate::{
    limiter, reaches_every_node, rush,
    support::{process::make_certificate, redis::Redis, yearly},
};

/// One self-signed certificate, for every server and client.
struct Certificate(TempDir);

impl Certificate {
    fn new() -> Self {
        let dir = TempDir::new().unwrap();
        make_certificate(dir.path());
        Self(dir)
    }

    fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.0.path().join(name)).unwrap()
    }

    fn config(&self) -> String {
        let dir = self.0.path().display();
        format!(
            "tls-port FREE\ntls-cert-file {dir}/cert.pem\ntls-key-file {dir}/key.pem\ntls-ca-cert-file {dir}/cert.pem"
        )
    }

    fn present(&self, url: &str) -> RedisStoreBuilder {
        RedisStore::builder(url).client_certificate(self.read("cert.pem"), self.read("key.pem"))
    }

    fn trust(&self, url: &str) -> RedisStoreBuilder {
        self.present(url).root_certificates(self.read("cert.pem"))
    }
}

fn url(redis: &Redis) -> String {
    format!("rediss://127.0.0.1:{}", redis.other_port)
}

#[tokio::test]
async fn the_server_is_checked_and_a_client_certificate_is_presented() {
    let certificate = Certificate::new();
    let redis = Redis::configured(&certificate.config());
    let untrusted = certificate.present(&url(&redis)).connect().await;
    assert!(!untrusted.unwrap_err().is_outage());
    let store = certificate.trust(&url(&redis)).connect().await.unwrap();
    assert_eq!(rush(&limiter(yearly(3), &store), "key", 5).await, 3);
}

#[tokio::test]
async fn a_sentinel_and_its_master_are_reached() {
    let certificate = Certificate::new();
    let config = format!("{}\ntls-replication yes", certificate.config());
    let master = Redis::configured(&config);
    let sentinel = Redis::sentinel(master.other_port, &config);
    let builder = certificate.trust("rediss://Shop");
    let store = builder.sentinels([url(&sentinel)]).connect().await.unwrap();
    assert_eq!(rush(&limiter(yearly(3), &store), "key", 5).await, 3);
    assert_eq!(master.keys().len(), 1);
}

#[tokio::test]
async fn every_node_of_a_cluster_is_reached() {
    let certificate = Certificate::new();
    let cluster = Redis::configured_cluster(&format!("{}\ntls-cluster yes", certificate.config()));
    let builder = certificate.trust(&url(&cluster[0]));
    reaches_every_node(&builder.connect().await.unwrap(), &cluster).await;
}
