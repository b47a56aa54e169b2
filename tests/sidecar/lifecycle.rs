//! Reloading, draining and the admin listener.

use std::process::Command;

use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use crate::{
    open, rule, start,
    support::{
        eventually,
        http::{Reply, fetch, request},
        ms,
        process::{free_port, output},
    },
};

#[tokio::test(flavor = "multi_thread")]
async fn sighup_under_load_drops_no_connection_and_refills_no_quota() {
    let config = |round: u32| {
        format!(
            "{}[[rule]]\nname = 'r{round}'\nlimit = '1000000/s'",
            rule("limit = '300/365d'")
        )
    };
    let (weir, _upstream) = start(&config(0));
    let stream = TcpStream::connect(("127.0.0.1", weir.port)).await.unwrap();
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream))
        .await
        .unwrap();
    tokio::spawn(connection);
    let load = tokio::spawn(async move {
        let mut admitted = 0;
        for _ in 0..600 {
            sender.ready().await.unwrap();
            let reply = Reply::read(
                sender
                    .send_request(request("/", &[("host", "a")]))
                    .await
                    .unwrap(),
            )
            .await;
            admitted += u32::from(reply.status == 200);
            tokio::time::sleep(ms(1)).await;
        }
        admitted
    });
    for round in (1..).take_while(|_| !load.is_finished()) {
        weir.reload(&config(round)).await;
    }
    assert_eq!(load.await.unwrap(), 300);

    weir.reload(&rule("limit = '400/365d'")).await;
    assert_eq!(
        fetch(&weir.url("/"), &[])
            .await
            .header("x-ratelimit-remaining"),
        "99"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bad_file_keeps_the_old_rules_and_a_change_that_needs_a_restart_says_so() {
    let (weir, _upstream) = start(&rule("limit = '0/s'"));
    weir.reload(&rule("limt = '9/s'")).await;
    assert_eq!(fetch(&weir.url("/"), &[]).await.status, 429);
    let last: serde_json::Value = serde_json::from_str(weir.log().lines().last().unwrap()).unwrap();
    assert!(
        last["error"]
            .as_str()
            .unwrap()
            .contains("line 5: unknown field `limt`"),
        "{last}"
    );

    weir.reload(&format!(
        "admin = '127.0.0.1:1'\n[store]\nmax_keys = 100\n{}",
        rule("limit = '9/s'")
    ))
    .await;
    assert_eq!(fetch(&weir.url("/"), &[]).await.status, 200);
    assert!(
        weir.log().contains("need a restart") && weir.log().contains("admin, store"),
        "{}",
        weir.log()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn sigterm_drains_requests_and_waiters() {
    let admin = free_port();
    let paced = rule("limit = '1/s'\noverload = 'delay'\nmax_wait = '9s'");
    let (mut weir, _upstream) = start(&format!("admin = '127.0.0.1:{admin}'\n{paced}"));
    let admin = |path| format!("http://127.0.0.1:{admin}{path}");
    let _unfinished = open(&weir, "GET / HT").await;
    let requests = ["/sleep/1500"; 3]
        .map(|path| weir.url(path))
        .map(|url| tokio::spawn(async move { fetch(&url, &[]).await.status }));
    eventually("all three are in", async || {
        fetch(&admin("/metrics"), &[])
            .await
            .text()
            .contains("weir_waiters 2")
    })
    .await;

    weir.process.signal("TERM");
    eventually("it stops accepting", async || {
        TcpStream::connect(("127.0.0.1", weir.port)).await.is_err()
    })
    .await;
    assert_eq!(fetch(&admin("/healthz"), &[]).await.status, 503);
    for request in requests {
        assert_eq!(request.await.unwrap(), 200);
    }
    assert!(
        tokio::task::block_in_place(|| weir.process.0.wait())
            .unwrap()
            .success()
    );
    assert!(weir.log().contains("\"stopped\""), "{}", weir.log());
}

#[tokio::test(flavor = "multi_thread")]
async fn the_grace_period_bounds_the_drain() {
    let (mut weir, _upstream) = start("[sidecar]\ngrace_period = '200ms'");
    let endless = open(&weir, "GET /events HTTP/1.1\r\nHost: a\r\n\r\n").await;
    endless.readable().await.unwrap();
    weir.process.signal("TERM");
    assert!(
        tokio::task::block_in_place(|| weir.process.0.wait())
            .unwrap()
            .success()
    );
    assert!(weir.log().contains("the grace period is over"));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_admin_listener_is_separate_and_its_metrics_pass_promtool() {
    let (admin, redis) = (free_port(), free_port());
    let paced = rule("limit = '20/s'\nburst = 1\noverload = 'delay'\nmax_wait = '1s'");
    let (weir, _upstream) = start(&format!(
        "admin = '127.0.0.1:{admin}'\n[store]\nredis = 'redis://127.0.0.1:{redis}'\n{paced}"
    ));
    let url = weir.url("/metrics");
    assert!(
        futures_util::future::join_all([fetch(&url, &[]), fetch(&url, &[])])
            .await
            .iter()
            .all(|reply| reply.text().starts_with("GET /metrics"))
    );
    weir.reload(&paced).await;
    assert_eq!(
        fetch(&format!("http://127.0.0.1:{admin}/healthz"), &[])
            .await
            .status,
        200
    );

    let metrics = fetch(&format!("http://127.0.0.1:{admin}/metrics"), &[]).await;
    assert!(
        metrics
            .text()
            .contains("weir_decisions_total{rule=\"test\"")
            && metrics.text().contains("weir_store_failing 1")
    );
    std::fs::write(weir.path("metrics"), &metrics.body).unwrap();
    output(
        Command::new("promtool")
            .args(["check", "metrics"])
            .stdin(std::fs::File::open(weir.path("metrics")).unwrap()),
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_idle_http2_client_that_does_not_read_holds_up_no_stop() {
    let (mut weir, _upstream) = start("[sidecar]\ngrace_period = '10min'\nidle_timeout = '10min'");
    let stream = TcpStream::connect(("127.0.0.1", weir.port)).await.unwrap();
    let (mut sender, mut connection) = h2::client::handshake(stream).await.unwrap();
    let request = http::Request::head(weir.url("/")).body(()).unwrap();
    let (response, _) = sender.send_request(request, true).unwrap();
    tokio::select! {
        response = response => assert_eq!(response.unwrap().status(), 200),
        _ = &mut connection => panic!("the connection ended"),
    }
    weir.process.signal("TERM");
    eventually("it stops", async || {
        weir.process.0.try_wait().unwrap().is_some()
    })
    .await;
}
