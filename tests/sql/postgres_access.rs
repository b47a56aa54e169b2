//! Reaching Postgres through a pooler, or as a role with few rights.

use std::{fs, process::Stdio};

use futures_util::future::join_all;
use tower_weir::{SqlStore, store::conformance};

use crate::{
    limiter,
    support::{
        postgres::{PASSWORD, Postgres, program},
        process::{Process, free_port},
    },
};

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
