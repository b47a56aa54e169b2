//! The SQL store on a real SQLite file.

use std::{fs, path::PathBuf};

use axum::{Extension, Router};
use rusqlite::Connection;
use tempfile::TempDir;
use tower_weir::{
    Key, Limiter, Quota, RateLimitLayer, Reason, Receipt, SqlStore, key, store::conformance,
};

use crate::{
    limiter, refusal,
    support::{eventually, http::call, ms, yearly},
};

pub(crate) struct File(TempDir);

impl File {
    pub(crate) fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub(crate) fn path(&self) -> PathBuf {
        self.0.path().join("counts.db")
    }

    fn url(&self) -> String {
        format!("sqlite://{}", self.path().display())
    }

    async fn store(&self) -> SqlStore {
        SqlStore::connect(self.url()).await.unwrap()
    }

    fn open(&self) -> Connection {
        Connection::open(self.path()).unwrap()
    }
}

async fn on_sqlite() -> impl Fn(RateLimitLayer) -> RateLimitLayer {
    let file = File::new();
    crate::on_store(&file.url(), file).await
}

crate::refund_tests!(
    #[tokio::test]
    on_sqlite().await
);
crate::several_limit_tests!(
    #[tokio::test]
    on_sqlite().await
);
crate::budget_tests!(
    #[tokio::test]
    on_sqlite().await
);
crate::cap_tests!(
    #[tokio::test]
    on_sqlite().await
);
crate::quota_change_tests!(
    #[tokio::test]
    on_sqlite().await
);
crate::block_tests!(
    #[tokio::test]
    on_sqlite().await
);
crate::receipt_tests!(
    #[tokio::test]
    on_sqlite().await
);
crate::usage_tests!(
    #[tokio::test]
    on_sqlite().await
);
crate::store_tests!(#[tokio::test] on_sqlite().await; quota_changes: a_shorter_period_takes_over_only_what_would_count);
crate::store_tests!(#[tokio::test] on_sqlite().await; blocks: a_block_does_not_outlive_its_rule);
crate::store_tests!(#[tokio::test] on_sqlite().await; calendar: a_billing_cycle_turns_at_its_instant);

#[tokio::test(flavor = "multi_thread")]
async fn it_conforms() {
    conformance::run(File::new().store().await).await.unwrap();
}

#[tokio::test]
async fn counts_are_there_when_it_is_opened_again_and_keys_are_not() {
    let file = File::new();
    assert_eq!(
        limiter(9, &file.store().await)
            .check_n_async("s3cret", 4)
            .await
            .remaining(),
        5
    );
    assert_eq!(
        limiter(9, &file.store().await)
            .check_async("s3cret")
            .await
            .remaining(),
        4
    );
    for entry in fs::read_dir(file.0.path()).unwrap() {
        let bytes = fs::read(entry.unwrap().path()).unwrap_or_default();
        assert!(!bytes.windows(6).any(|window| window == b"s3cret"));
    }
}

/// The sample is of schema 1, and must never be changed: later releases must read it.
#[tokio::test]
async fn a_recorded_sample_of_schema_1_opens_whole() {
    let file = File::new();
    file.open()
        .execute_batch(include_str!("../fixtures/sqlite-schema-1.sql"))
        .unwrap();
    assert_eq!(
        limiter(10, &file.store().await)
            .check_async("client-0")
            .await
            .remaining(),
        2
    );
}

#[tokio::test]
async fn expired_rows_are_deleted_with_no_chore() {
    let file = File::new();
    let store = file.store().await;
    let brief = Limiter::with_store(Quota::new(1, ms(200)).unwrap(), "brief", store.clone());
    futures_util::future::join_all((0..5_000).map(|key| brief.check_async(key))).await;
    let _ = limiter(9, &store).check_async("stays").await;
    let rows = || {
        file.open()
            .query_row("SELECT count(*) FROM weir_counters", [], |row| {
                row.get::<_, i64>(0)
            })
    };
    eventually("only the live row is left", async || rows() == Ok(1)).await;
}

#[tokio::test]
async fn a_file_that_is_not_ours_or_is_newer_is_refused_and_left_untouched() {
    let (text, other, newer) = (File::new(), File::new(), File::new());
    fs::write(
        text.path(),
        "These are my notes, and not a database at all.\n".repeat(9),
    )
    .unwrap();
    other
        .open()
        .execute_batch("CREATE TABLE users (name TEXT)")
        .unwrap();
    let sample = include_str!("../fixtures/sqlite-schema-1.sql");
    newer
        .open()
        .execute_batch(&format!("{sample} PRAGMA user_version = 2;"))
        .unwrap();
    for (file, why) in [
        (text, "not a tower-weir database"),
        (other, "not a tower-weir database"),
        (newer, "schema 2"),
    ] {
        let before = fs::read(file.path()).unwrap();
        let error = refusal(&file.url()).await;
        assert!(
            error.contains(why) && error.contains("counts.db"),
            "{error}"
        );
        assert_eq!(fs::read(file.path()).unwrap(), before);
    }
}

#[tokio::test]
async fn a_bad_url_names_the_fix() {
    for (url, fix) in [
        ("counts.db", "write sqlite://PATH"),
        ("sqlite::memory:", "the memory store"),
        ("sqlite://counts.db?mode=rwc", "takes no options"),
        ("sqlite:///no/such/folder/counts.db", "its folder exists"),
    ] {
        let error = refusal(url).await;
        assert!(error.contains(fix), "{error}");
    }
}

#[tokio::test]
async fn a_brief_lock_is_waited_for_and_a_lasting_one_is_an_outage() {
    let file = File::new();
    let (limiter, other) = (limiter(9, &file.store().await), file.open());
    other.execute_batch("BEGIN EXCLUSIVE").unwrap();
    let release = async {
        tokio::time::sleep(ms(500)).await;
        other.execute_batch("COMMIT").unwrap();
    };
    assert_eq!(
        tokio::join!(limiter.require("key"), release)
            .0
            .unwrap()
            .remaining(),
        8
    );

    other.execute_batch("BEGIN EXCLUSIVE").unwrap();
    assert_eq!(
        limiter.require("key").await.unwrap_err().reason(),
        Reason::StoreUnavailable
    );
    other.execute_batch("COMMIT").unwrap();
    assert_eq!(limiter.require("key").await.unwrap().remaining(), 7);
}

#[tokio::test]
async fn a_foreign_value_fails_nothing_and_its_key_is_limited_again() {
    let file = File::new();
    let limiter = limiter(2, &file.store().await);
    let _ = limiter.check_async("key").await;
    file.open()
        .execute_batch("UPDATE weir_counters SET state = x'00ff'")
        .unwrap();
    assert_eq!(limiter.require_n("key", 2).await.unwrap().remaining(), 0);
    assert_eq!(
        limiter.require("key").await.unwrap_err().reason(),
        Reason::OverLimit
    );
}

#[test]
fn a_flush_saves_a_cost_that_was_settled_just_before_main_returns() {
    let file = File::new();
    for round in 0..20 {
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let store = file.store().await;
            let layer = RateLimitLayer::new(yearly(100_000).fixed_window(), key::global());
            let layer = layer.store("test", store).expose_receipt();
            let handle = layer.handle();
            let usage = handle.usage("default", Key::global()).await.unwrap();
            assert_eq!(usage[0].used(), 500 * round);
            let settle = async |Extension(receipt): Extension<Receipt>| {
                [900, 500]
                    .into_iter()
                    .for_each(|cost| receipt.settle("default", cost).unwrap());
            };
            call(&Router::new().fallback(settle).layer(layer), "/", &[]).await;
            handle.flush().await.unwrap();
        });
    }
}
