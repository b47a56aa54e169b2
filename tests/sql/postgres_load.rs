//! The load that the store puts on Postgres: commits, sweeps and backends.

use tower_weir::{Limiter, OnFailure, SqlStore};

use crate::{
    limiter,
    support::{algorithms, eventually, postgres::Postgres, secs, yearly},
};

const OURS: &str = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'tower-weir'";

#[tokio::test]
async fn refusals_commit_nothing_under_any_algorithm() {
    let server = Postgres::start();
    let store = SqlStore::connect(server.url()).await.unwrap();
    for (index, quota) in algorithms(yearly(2)).into_iter().enumerate() {
        let limiter = Limiter::with_store(quota, &index.to_string(), store.clone())
            .on_failure(OnFailure::closed());
        limiter.require_n("key", 2).await.unwrap();
        // A commit that writes a row gives it a new `xmin`.
        let versions = || server.sql("SELECT xmin, counter FROM weir_counters ORDER BY counter");
        let before = versions();
        for _ in 0..150 {
            assert_eq!(
                limiter.require("key").await.unwrap_err().quota(),
                Some(quota)
            );
            assert!(limiter.require_n("new key", 3).await.is_err());
        }
        assert_eq!(versions(), before, "{quota}");
    }
}

#[tokio::test]
async fn the_sweep_uses_the_index_and_rests_while_the_store_is_idle() {
    let server = Postgres::start();
    drop(SqlStore::connect(server.url()).await.unwrap());
    server.sql(
        "ALTER TABLE weir_counters SET (autovacuum_enabled = false);
         INSERT INTO weir_counters SELECT md5(n::text)::bytea, 'a:b:0', '', CASE n % 4 WHEN 0 THEN n ELSE 4e15 + n END
         FROM generate_series(1, 240000) n;
         ANALYZE weir_counters; DELETE FROM weir_counters WHERE expires_at < 4e15",
    );
    let scans = async || {
        // A backend reports its figures when it ends.
        let others = "SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'client backend'";
        eventually("all others have gone", async || server.sql(others) == "1").await;
        let counts = server.sql(
            "SELECT seq_scan, pg_stat_get_numscans('weir_counters_expiry'::regclass)
             FROM pg_stat_user_tables WHERE relname = 'weir_counters'",
        );
        let (whole, indexed) = counts.split_once('|').unwrap();
        [whole, indexed].map(|count| count.parse::<u32>().unwrap())
    };
    let before = scans().await;
    let store = SqlStore::connect(server.url()).await.unwrap();
    tokio::time::sleep(secs(12)).await;
    drop(store);
    let after = scans().await;
    // Sweeps run after 1, 3 and 7 seconds. The planner may read the index once more for each.
    assert_eq!(after[0], before[0]);
    assert!(
        (1..=6).contains(&(after[1] - before[1])),
        "{before:?}, then {after:?}"
    );
}

#[tokio::test]
async fn a_commit_that_waits_for_a_lost_standby_is_cancelled_and_leaves_no_backend() {
    let server = Postgres::start();
    let limiter = limiter(9, &SqlStore::connect(server.url()).await.unwrap());
    server.set(&["synchronous_standby_names = 'gone'"]);
    let waiting = format!("{OURS} AND wait_event = 'SyncRep'");
    for key in 0..3 {
        let request = tokio::spawn({
            let limiter = limiter.clone();
            async move { limiter.require(key).await }
        });
        eventually("the commit waits", async || server.sql(&waiting) == "1").await;
        assert_eq!(request.await.unwrap().unwrap().remaining(), 8);
        assert_eq!(server.sql(&waiting), "0");
    }
    eventually("no backend is left over", async || {
        ["0", "1"].contains(&&*server.sql(OURS))
    })
    .await;
    assert_eq!(server.sql("SELECT count(*) FROM weir_counters"), "3");
}
