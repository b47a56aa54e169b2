//! Draining and stopping on SIGTERM.

use tokio::{io::AsyncWriteExt, net::TcpStream};

use crate::{
    open, rule, start,
    support::{eventually, http::fetch, ms, process::free_port},
    until_closed,
};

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

#[tokio::test(flavor = "multi_thread")]
async fn a_request_that_is_arriving_at_sigterm_is_served() {
    let (weir, _upstream) = start("");
    let mut stream = open(&weir, "GET / HTTP/1.1\r\n").await;
    // Connections are accepted in order, so an answer here shows that the first one was accepted.
    fetch(&weir.url("/"), &[]).await;
    weir.process.signal("TERM");
    tokio::time::sleep(ms(20)).await;
    stream.write_all(b"Host: a\r\n\r\n").await.unwrap();
    assert!(until_closed(stream).await.starts_with("HTTP/1.1 200"));
}
