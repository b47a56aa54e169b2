//! Exchanges that one side ends early, or holds up.

use axum::body::Body;
use futures_util::future::join_all;
use http::Request;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::{
    open, rule, start,
    support::{
        eventually,
        http::{Reply, Server, client, fetch, request},
        ms,
        nginx::Nginx,
        process::free_port,
        secs,
        weir::Weir,
    },
    until_closed,
};

#[tokio::test(flavor = "multi_thread")]
async fn a_get_survives_the_upstream_closing_a_kept_connection_and_a_post_is_not_sent_twice() {
    // It answers one request on each connection, and closes at the second.
    let upstream = Server::with(async |listener| {
        while let Ok((mut stream, _)) = listener.accept().await {
            tokio::spawn(async move {
                let _ = stream.read(&mut [0; 4_096]).await;
                let _ = stream
                    .write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")
                    .await;
                let _ = stream.read(&mut [0; 4_096]).await;
            });
        }
    });
    let weir = Weir::start(&upstream.url(""), "");
    for _ in 0..5 {
        assert_eq!(fetch(&weir.url("/"), &[]).await.status, 200);
    }
    eventually("a POST meets a kept connection", async || {
        fetch(&format!("POST {}", weir.url("/")), &[]).await.status == 502
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_http2_upstream_that_ends_its_connections_fails_no_request() {
    let port = free_port();
    let _nginx = Nginx::start(
        &format!("server {{ listen 127.0.0.1:{port} http2; keepalive_requests 20; return 200; }}"),
        port,
    );
    let weir = Weir::start(
        &format!("http://127.0.0.1:{port}"),
        "[sidecar]\nupstream_http2 = true",
    );
    let url = weir.url("/");
    for _ in 0..40 {
        assert!(
            join_all((0..7).map(|_| fetch(&url, &[])))
                .await
                .iter()
                .all(|reply| reply.status == 200),
            "{}",
            weir.log()
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn clients_that_stop_reading_do_not_freeze_the_shared_http2_connection() {
    let (weir, _upstream) = start("[sidecar]\nupstream_http2 = true");
    let _stalled =
        join_all((0..6).map(|_| open(&weir, "GET /mebibytes/64 HTTP/1.1\r\nHost: a\r\n\r\n")))
            .await;
    tokio::time::sleep(secs(1)).await;
    let reply = tokio::time::timeout(secs(20), fetch(&weir.url("/mebibytes/2"), &[])).await;
    assert_eq!(reply.unwrap().body.len(), 2 << 20);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_delayed_upload_does_not_hold_up_its_http2_connection() {
    let (weir, _upstream) = start(&rule(
        "path = '/count'\nlimit = '1/h'\noverload = 'delay'\nmax_wait = '2h'",
    ));
    let client = client(true);
    let post = |path, size| {
        client.request(
            Request::post(weir.url(path))
                .body(Body::from(vec![0; size]))
                .unwrap(),
        )
    };
    client
        .request(request(&weir.url("/count"), &[]))
        .await
        .unwrap();
    let _delayed = tokio::spawn(post("/count", 4 << 20));
    tokio::time::sleep(ms(300)).await;
    let echoed = tokio::time::timeout(secs(20), async {
        Reply::read(post("/echo", 5).await.unwrap()).await
    })
    .await;
    assert_eq!(echoed.unwrap().body.len(), 5);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_that_sends_a_whole_upload_before_reading_sees_the_refusal() {
    let upstream = Server::with(async |listener| {
        while let Ok((mut stream, _)) = listener.accept().await {
            let _ = stream.read(&mut [0; 4_096]).await;
            let _ = stream
                .write_all(
                    b"HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\nConnection: close\r\n\r\n",
                )
                .await;
        }
    });
    let weir = Weir::start(&upstream.url(""), &rule("limit = '5/day'"));
    for status in [413, 413, 413, 413, 413, 429, 429] {
        let mut stream = open(
            &weir,
            "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 16777216\r\n\r\n",
        )
        .await;
        stream.write_all(&vec![0; 16 << 20]).await.unwrap();
        let response = until_closed(stream).await;
        assert!(
            response.starts_with(&format!("HTTP/1.1 {status}")),
            "{response}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_request_that_is_arriving_at_sigterm_is_served() {
    let (weir, _upstream) = start("");
    let mut stream = open(&weir, "GET / HTTP/1.1\r\n").await;
    // Connections are accepted in order, so this one shows that the first has been.
    fetch(&weir.url("/"), &[]).await;
    weir.process.signal("TERM");
    tokio::time::sleep(ms(20)).await;
    stream.write_all(b"Host: a\r\n\r\n").await.unwrap();
    assert!(until_closed(stream).await.starts_with("HTTP/1.1 200"));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upload_that_stalls_after_an_early_response_gives_up_its_upstream_connection() {
    let upstream = Server::with(async |listener| {
        let mut held = Vec::new();
        while let Ok((mut stream, _)) = listener.accept().await {
            let _ = stream.read(&mut [0; 4_096]).await;
            let response = b"HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n";
            stream.write_all(response).await.unwrap();
            held.push(stream);
        }
    });
    let weir = Weir::start(&upstream.url(""), "[sidecar]\nupstream_timeout = '1s'");
    let mut stream = open(
        &weir,
        "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 67108864\r\n\r\n",
    )
    .await;
    // The client can finish, or fail, only once the sidecar has stopped waiting for the upstream.
    let upload = tokio::time::timeout(secs(30), stream.write_all(&vec![0; 64 << 20])).await;
    assert!(upload.is_ok());
}
