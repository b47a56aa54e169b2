//! The SQL store on a real Postgres server.

use std::time::Instant;

use futures_util::future::join_all;
use tower::{BoxError, Layer, ServiceExt, service_fn};
use tower_weir::{
    Key, Limiter, OnFailure, Quota, RateLimitLayer, Reason, Rule, SqlStore, store::conformance,
};

use crate::{
    limiter, refusal,
    support::{
        blocks, calendar, eventually, ms,
        postgres::{PASSWORD, Postgres},
        quota_changes, receipts, refunds, secs, usage, yearly,
    },
};

async fn connect(server: &Postgres) -> SqlStore {
    SqlStore::connect(server.url()).await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn it_conforms() {
    let server = Postgres::start();
    conformance::run(connect(&server).await).await.unwrap();
}

/// These checks share one server, because a server is slow to create.
#[tokio::test]
async fn refunds_blocks_receipts_and_calendars_work() {
    let server = Postgres::start();
    let on_store = crate::on_store(&server.url(), server).await;
    refunds::a_block_ends_with_the_refunds_that_caused_it(&on_store).await;
    refunds::a_refund_never_makes_a_token(&on_store).await;
    quota_changes::a_shorter_period_takes_over_only_what_would_count(&on_store).await;
    blocks::a_block_does_not_outlive_its_rule(&on_store).await;
    receipts::the_last_settlement_wins_and_may_overdraw(&on_store).await;
    receipts::a_receipt_resets_its_key(&on_store).await;
    usage::usage_lists_every_quota_of_the_tier(&on_store).await;
    calendar::a_billing_cycle_turns_at_its_instant(&on_store).await;
}

crate::several_limit_tests!(
    #[tokio::test]
    {
        let server = Postgres::start();
        crate::on_store(&server.url(), server).await
    }
);
crate::budget_tests!(
    #[tokio::test]
    {
        let server = Postgres::start();
        crate::on_store(&server.url(), server).await
    }
);
crate::cap_tests!(
    #[tokio::test]
    {
        let server = Postgres::start();
        crate::on_store(&server.url(), server).await
    }
);
crate::quota_change_tests!(
    #[tokio::test]
    {
        let server = Postgres::start();
        crate::on_store(&server.url(), server).await
    }
);
crate::block_tests!(
    #[tokio::test]
    {
        let server = Postgres::start();
        crate::on_store(&server.url(), server).await
    }
);

#[tokio::test(flavor = "multi_thread")]
async fn servers_that_start_at_once_and_name_rows_in_any_order_never_deadlock() {
    let server = Postgres::start();
    let stores = join_all((0..4).map(|_| connect(&server))).await;
    let call = async |index: u32| {
        let rule = |name: &str, step: u32| {
            Rule::for_service(name, yearly(1_000_000), move |number: &u32| {
                Some(Key::from(number * step % 40))
            })
        };
        let layer = RateLimitLayer::from_rules([rule("up", 1), rule("down", 39)]).unwrap();
        let layer = layer
            .store("test", stores[index as usize].clone())
            .on_failure(OnFailure::closed());
        let service = layer.layer(service_fn(async |_: u32| Ok::<_, BoxError>(())));
        for round in 0..25 {
            let results =
                join_all((0..20).map(|n| service.clone().oneshot(n * 7 + round + index))).await;
            results.into_iter().for_each(Result::unwrap);
        }
        layer.handle()
    };
    let handles = join_all((0..4).map(call)).await;
    let usage = join_all((0..40).map(|key| handles[0].usage("up", key))).await;
    assert_eq!(
        usage
            .into_iter()
            .map(|it| it.unwrap()[0].used())
            .sum::<u64>(),
        2_000
    );
}

#[tokio::test]
async fn a_crash_loses_no_count_and_a_restart_while_idle_fails_no_request() {
    let mut server = Postgres::start();
    let limiter = limiter(9, &connect(&server).await);
    limiter.require_n("key", 4).await.unwrap();
    server.restart();
    assert_eq!(limiter.require("key").await.unwrap().remaining(), 4);

    server.crash();
    assert_eq!(
        limiter.require("key").await.unwrap_err().reason(),
        Reason::StoreUnavailable
    );
    let started_meanwhile = crate::limiter(9, &SqlStore::connect_lazily(server.url()).unwrap());
    server.restart();
    assert_eq!(
        started_meanwhile.require("key").await.unwrap().remaining(),
        3
    );
    assert_eq!(limiter.require("key").await.unwrap().remaining(), 2);
}

#[tokio::test]
async fn a_frozen_server_is_an_outage_that_ends_when_it_thaws() {
    let server = Postgres::start();
    let limiter = limiter(9, &connect(&server).await);
    server.signal("STOP");
    let start = Instant::now();
    let refusals = join_all((0..2_000).map(|_| limiter.require("key"))).await;
    assert!(
        refusals
            .into_iter()
            .all(|it| it.unwrap_err().reason() == Reason::StoreUnavailable)
    );
    assert!(start.elapsed() < secs(9), "they waited for the deadline");
    server.signal("CONT");
    eventually("the store is back", async || {
        limiter.require_n("key", 0).await.is_ok()
    })
    .await;
    assert_eq!(limiter.require("key").await.unwrap().remaining(), 8);
}

#[tokio::test]
async fn expired_rows_are_deleted_and_no_row_holds_a_key() {
    let server = Postgres::start();
    let store = connect(&server).await;
    let brief = Limiter::with_store(Quota::new(1, ms(200)).unwrap(), "brief", store.clone());
    join_all((0..5_000).map(|key| brief.check_async(key))).await;
    let _ = limiter(9, &store).check_async("s3cret").await;
    let rows = || server.sql("SELECT encode(digest, 'hex'), counter FROM weir_counters LIMIT 2");
    // The SHA-256 of the key, prefixed with the byte 2, which marks a text key.
    let digest = <sha2::Sha256 as sha2::Digest>::digest(b"\x02s3cret");
    let digest: String = digest[..16]
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect();
    eventually("only the live row is left", async || {
        rows() == format!("{digest}|test:default:0")
    })
    .await;
}

#[tokio::test]
async fn tables_of_a_newer_schema_are_refused_and_errors_hide_the_password() {
    let server = Postgres::start();
    let _ = limiter(9, &connect(&server).await).check_async("key").await;
    server.sql("UPDATE weir_schema SET version = 2");
    let url = server.url();
    for (url, why) in [
        (url.clone(), "schema 2"),
        (
            url.replace(PASSWORD, &format!("{PASSWORD}x")),
            "password authentication failed",
        ),
        (format!("{url}?sslmode=maybe"), "set sslmode"),
        (format!("{url}?pasword={PASSWORD}"), "check the options"),
        (
            url.replace(PASSWORD, &format!("a@{PASSWORD}")),
            "percent-encode",
        ),
        (
            format!("postgres://127.0.0.1/app?password={PASSWORD}@a"),
            "percent-encode",
        ),
        (url.replace("//", ""), "write postgres://"),
    ] {
        let error = refusal(&url).await;
        assert!(error.contains(why) && !error.contains(PASSWORD), "{error}");
    }
    assert_eq!(
        server.sql("SELECT version, (SELECT count(*) FROM weir_counters) FROM weir_schema"),
        "2|1"
    );
}

#[tokio::test]
async fn tls_is_used_as_sslmode_says() {
    let server = Postgres::start();
    let trusted = format!("verify-full&sslrootcert={}", server.certificate().display());
    for (index, (mode, ssl)) in [
        ("disable", "f"),
        ("prefer", "t"),
        ("require", "t"),
        (&trusted, "t"),
    ]
    .into_iter()
    .enumerate()
    {
        let url = format!("{}?sslmode={mode}&application_name=n{index}", server.url());
        let store = SqlStore::connect(url).await.unwrap();
        limiter(9, &store).require("key").await.unwrap();
        let query = format!(
            "SELECT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = 'n{index}'"
        );
        assert_eq!(server.sql(&query), ssl, "{mode}");
    }
    let error = refusal(&format!("{}?sslmode=verify-full", server.url())).await;
    assert!(error.contains("certificate"), "{error}");
}
