//! What the store asks of a Postgres that someone else runs: rights, poolers, standbys and idle time.

use std::{fs, process::Stdio};

use futures_util::future::join_all;
use tower_weir::{Limiter, OnFailure, SqlStore, store::conformance};

use crate::{
    limiter,
    support::{
        algorithms, eventually,
        postgres::{PASSWORD, Postgres, program},
        process::{Process, free_port},
        secs, yearly,
    },
};

const OURS: &str = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'tower-weir'";

#[tokio::test(flavor = "multi_thread")]
async fn servers_share_two_connections_of_pgbouncer_in_transaction_mode() {
    let (server, port) = (Postgres::start(), free_port());
    let config = format!(
        "[databases]\npostgres = host=127.0.0.1 port={}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\n\
         unix_socket_dir =\nauth_type = scram-sha-256\nauth_file = users\npool_mode = transaction\ndefault_pool_size = 2\n",
        server.port
    );
    fs::write(server.folder().join("pgbouncer.ini"), config).unwrap();
    fs::write(
        server.folder().join("users"),
        format!("\"app\" \"{PASSWORD}\"\n"),
    )
    .unwrap();
    let mut pooler = Process::spawn(
        program("pgbouncer", server.folder())
            .arg("pgbouncer.ini")
            .stderr(Stdio::null()),
    );
    pooler.wait_for_port(port);
    let url = server
        .url()
        .replace(&server.port.to_string(), &port.to_string());

    let stores = join_all((0..4).map(async |_| SqlStore::connect(&url).await.unwrap())).await;
    let limiters: Vec<_> = stores.iter().map(|store| limiter(100, store)).collect();
    let decisions = join_all((0..400).map(|call| limiters[call % 4].check_async("key"))).await;
    assert!(decisions.iter().all(|it| it.limit() == 100));
    assert_eq!(decisions.iter().filter(|it| it.is_allowed()).count(), 100);
    conformance::run(stores[0].clone()).await.unwrap();
    let error = SqlStore::connect(url.replace(PASSWORD, "wrong"))
        .await
        .unwrap_err();
    assert!(!error.is_outage(), "{error}");
}

#[tokio::test]
async fn the_manuals_statements_serve_a_role_that_cannot_make_tables_and_hide_them_from_api_roles()
{
    let (server, manual) = (Postgres::start(), include_str!("../../docs/sql.md"));
    let between = |start, end| {
        manual
            .split_once(start)
            .unwrap()
            .1
            .split_once(end)
            .unwrap()
            .0
    };
    server.sql(
        "CREATE ROLE anon; CREATE ROLE authenticated; CREATE ROLE meek LOGIN PASSWORD 'meek';
         ALTER DEFAULT PRIVILEGES IN SCHEMA public GRANT ALL ON TABLES TO anon, authenticated",
    );
    let url = |account| server.url().replace(&format!("app:{PASSWORD}"), account);
    let error = SqlStore::connect(url("meek:meek")).await.unwrap_err();
    assert!(
        error.to_string().contains("docs/sql.md") && !error.is_outage(),
        "{error}"
    );

    server.sql(between("```sql\n", "```"));
    let store = SqlStore::connect(url("weir:change%20me")).await.unwrap();
    assert_eq!(
        limiter(9, &store).require("key").await.unwrap().remaining(),
        8
    );
    SqlStore::connect(server.url()).await.unwrap();
    let shape = |schema: &str| {
        let query = format!(
            "SELECT attname, atttypid, attnotnull, attcollation, reloptions, relname FROM pg_attribute JOIN pg_class c ON c.oid = attrelid
             WHERE relnamespace = '{schema}'::regnamespace ORDER BY relname, attnum"
        );
        server.sql(&query)
    };
    assert_eq!(shape("weir"), shape("public"));

    let can_delete = |table| {
        server.sql(&format!(
            "SELECT has_table_privilege('anon', '{table}', 'DELETE')"
        ))
    };
    assert_eq!(
        ["weir.weir_counters", "weir_counters"].map(can_delete),
        ["f", "t"]
    );
    server.sql(&format!("REVOKE {}", between("`REVOKE ", "`")));
    assert_eq!(can_delete("weir_counters"), "f");
}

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
    // They come after 1, 3 and 7 seconds, and planning each can look at the index too.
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
