//! What the test binaries share. Each uses only part of it.
#![allow(dead_code, unreachable_pub)]

pub mod blocks;
pub mod budgets;
pub mod caddy;
#[cfg(feature = "calendar")]
pub mod calendar;
pub mod caps;
pub mod envoy;
pub mod http;
pub mod issuer;
pub mod logs;
pub mod models;
pub mod nginx;
#[cfg(feature = "postgres")]
pub mod postgres;
pub mod process;
pub mod quota_changes;
pub mod receipts;
pub mod redis;
pub mod refunds;
pub mod remote;
#[cfg(feature = "sidecar")]
pub mod rls;
pub mod several_limits;
pub mod traefik;
pub mod usage;
#[cfg(feature = "sidecar")]
pub mod weir;

use std::time::Duration;

use proptest::test_runner::{Config, RngSeed};
use tower_weir::Quota;

pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub const MICRO: Duration = Duration::from_micros(1);

/// `quota` under each of the seven algorithms, with buckets that hold the count.
pub fn algorithms(quota: Quota) -> [Quota; 7] {
    let count = quota.count();
    [
        quota,
        quota.gcra(count),
        quota.leaky_bucket(count),
        quota.fixed_window(),
        quota.sliding_window(),
        quota.sliding_log(),
        quota.sliding_buckets(10),
    ]
}

/// A quota so slow that nothing refills while a test runs on real time.
pub fn yearly(count: u32) -> Quota {
    Quota::new(count, secs(365 * 86_400)).unwrap()
}

pub fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(0x7765_6972),
        failure_persistence: None,
        ..Config::default()
    }
}

/// Polls until `condition` holds, for at most 30 seconds.
pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let deadline = std::time::Instant::now() + secs(30);
    while !condition().await {
        assert!(
            std::time::Instant::now() < deadline,
            "gave up waiting until {what}"
        );
        tokio::time::sleep(ms(20)).await;
    }
}

/// An example's executable. `cargo test` builds them all, unless it is told to run one test file.
pub fn example(name: &str) -> std::path::PathBuf {
    let this = std::env::current_exe().unwrap();
    let path = this.parent().unwrap().with_file_name("examples").join(name);
    assert!(
        path.exists(),
        "{} is missing; run `cargo build --examples --all-features`",
        path.display()
    );
    path
}

/// Makes a test of each named check in `$module`, which is given `$setup`.
#[macro_export]
macro_rules! store_tests {
    (#[$test:meta] $setup:expr; $module:ident: $($name:ident),+) => {$(
        #[$test]
        async fn $name() {
            $crate::support::$module::$name($setup).await;
        }
    )+};
}
