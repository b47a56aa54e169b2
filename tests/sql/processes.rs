//! Whole servers on a database, with the default settings.

use std::process::Command;

use axum::Router;
use futures_util::future::join_all;

use crate::{
    sqlite::File,
    support::{
        eventually,
        http::{Reply, Server, client, fetch, request},
        postgres::Postgres,
        process::output,
        weir::Weir,
    },
};

fn upstream() -> Server {
    Server::start(Router::new().fallback(async || "ok"))
}

fn config(store: &str, key: &str) -> String {
    format!(
        "[store]\n{store}\nnamespace = 'test'\n[[rule]]\nname = 'plan'\nkey = '{key}'\nlimit = '1000/10 years'"
    )
}

async fn remaining(weir: &Weir) -> String {
    fetch(&weir.url("/"), &[])
        .await
        .header("x-ratelimit-remaining")
}

#[tokio::test(flavor = "multi_thread")]
async fn three_processes_on_postgres_admit_exactly_the_limit() {
    let (server, upstream) = (Postgres::start(), upstream());
    let config = config(&format!("postgres = '{}'", server.url()), "global");
    let servers = [(); 3].map(|()| Weir::start(&upstream.url(""), &config));
    // HTTP/2 carries the 5,000 requests at once over 30 connections.
    let clients = [(); 10].map(|()| client(true));
    let send = async |index: usize| {
        let response = clients[index % 10].request(request(&servers[index % 3].url("/"), &[]));
        Reply::read(response.await.unwrap()).await.status
    };
    let statuses = join_all((0..5_000).map(send)).await;
    let count = |status| statuses.iter().filter(|&&seen| seen == status).count();
    assert_eq!((count(200), count(429)), (1_000, 4_000));
    assert!(servers.iter().all(|weir| !weir.log().contains("failing")));
}

#[tokio::test(flavor = "multi_thread")]
async fn kill_9_loses_no_count() {
    let (server, file, upstream) = (Postgres::start(), File::new(), upstream());
    for store in [
        format!("sqlite = '{}'", file.path().display()),
        format!("postgres = '{}'", server.url()),
    ] {
        for round in 0..3 {
            let mut weir = Weir::start(&upstream.url(""), &config(&store, "global"));
            assert_eq!(
                remaining(&weir).await,
                (999 - 50 * round).to_string(),
                "{store}"
            );
            join_all((1..50).map(|_| remaining(&weir))).await;
            weir.process.kill();
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_disk_is_an_outage_and_what_was_committed_stays() {
    let (file, upstream) = (File::new(), upstream());
    let store = format!(
        "sqlite = '{}'\non_failure = 'closed'",
        file.path().display()
    );
    // With the signal ignored, a write past the limit fails as it does on a full disk.
    let ignoring_xfsz = || {
        let mut command = Command::new("sh");
        command.args([
            "-c",
            "trap '' XFSZ; exec \"$@\"",
            "sh",
            env!("CARGO_BIN_EXE_weir"),
        ]);
        command
    };
    let weir = Weir::launch(
        ignoring_xfsz(),
        &upstream.url(""),
        &config(&store, "global"),
    );
    let limit_files = |weir: &Weir, size: &str| {
        output(Command::new("prlimit").args([
            &format!("--fsize={size}:"),
            "--pid",
            &weir.process.0.id().to_string(),
        ]))
    };
    assert_eq!(remaining(&weir).await, "999");

    limit_files(&weir, "4096");
    for _ in 0..5 {
        assert_eq!(fetch(&weir.url("/"), &[]).await.status, 503);
    }
    assert!(weir.log().contains("failing"));

    limit_files(&weir, "unlimited");
    eventually("the store is back", async || {
        fetch(&weir.url("/"), &[]).await.status == 200
    })
    .await;
    assert_eq!(remaining(&weir).await, "997");

    // What a server serves meanwhile is written back.
    let store = format!("sqlite = '{}'", file.path().display());
    let local = Weir::launch(
        ignoring_xfsz(),
        &upstream.url(""),
        &config(&store, "global"),
    );
    limit_files(&local, "4096");
    for _ in 0..20 {
        assert_eq!(fetch(&local.url("/"), &[]).await.status, 200);
    }
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    limit_files(&local, "unlimited");
    local.process.signal("TERM");
    eventually("it has stopped", async || {
        local.log().contains("\"stopped\"")
    })
    .await;
    assert_eq!(remaining(&weir).await, "976");
}
