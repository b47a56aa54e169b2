//! Uploads that expect 100 Continue, stall, or are refused early.

use std::{fs, process::Command};

use axum::body::Body;
use http::Request;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::{
    open, rule, start,
    support::{
        http::{Reply, Server, client, request},
        ms,
        nginx::Nginx,
        process::free_port,
        secs,
        weir::Weir,
    },
    until_closed,
};

pub(crate) const VERSIONS: [&str; 2] = ["--http1.1", "--http2-prior-knowledge"];

/// Returns the response heads that curl gets, and how many bytes it sent. If no 100 Continue comes, curl
/// times out instead of sending the body.
///
/// Its exit status is ignored. After a refusal over HTTP/2, curl ends the upload short of its stated length,
/// and may then report the resulting stream reset as an error.
fn upload(weir: &Weir, version: &str, path: &str) -> String {
    fs::write(weir.path("upload"), vec![b'a'; 100_000]).unwrap();
    let flags = "-s --noproxy * -D - -o /dev/null -H Expect:100-continue --expect100-timeout 60 --max-time 30 \
                 -w sent=%{size_upload} --data-binary @upload";
    let mut curl = Command::new("curl");
    curl.args(flags.split(' '))
        .args([version, &weir.url(path)])
        .current_dir(weir.path(""));
    String::from_utf8(tokio::task::block_in_place(|| {
        curl.output().unwrap().stdout
    }))
    .unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upload_is_invited_in_any_versions_even_if_the_upstream_never_asks_for_it() {
    for config in ["", "[sidecar]\nupstream_http2 = true"] {
        let (weir, _upstream) = start(config);
        for (version, path) in VERSIONS
            .into_iter()
            .flat_map(|it| [(it, "/count"), (it, "/echo")])
        {
            let report = upload(&weir, version, path);
            assert!(
                report.contains(" 200") && report.ends_with("sent=100000"),
                "{config} {version} {path}: {report}"
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_early_refusal_by_the_upstream_spares_the_upload() {
    for (protocol, config) in [("", ""), ("http2", "[sidecar]\nupstream_http2 = true")] {
        let port = free_port();
        let server = format!(
            "server {{ listen 127.0.0.1:{port} {protocol}; client_max_body_size 1k; location / {{ }} }}"
        );
        let _nginx = Nginx::start(&server, port);
        let weir = Weir::start(&format!("http://127.0.0.1:{port}"), config);
        for version in [VERSIONS, VERSIONS].concat() {
            let report = upload(&weir, version, "/");
            let is_spared = !report.contains(" 100 ") && report.ends_with("sent=0");
            assert!(
                report.contains(" 413") && is_spared,
                "{protocol} {version}: {report}"
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refusal_by_a_rule_is_seen_and_spares_the_upload() {
    let (weir, _upstream) = start(&rule("limit = '0/h'"));
    for version in VERSIONS {
        let report = upload(&weir, version, "/");
        assert!(
            report.contains(" 429") && report.ends_with("sent=0"),
            "{report}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upload_that_keeps_moving_outlasts_the_upstream_timeout() {
    let (weir, _upstream) = start("[sidecar]\nupstream_timeout = '1s'");
    let mut stream = open(
        &weir,
        "POST /count HTTP/1.1\r\nHost: a\r\nConnection: close\r\nContent-Length: 20\r\n\r\n",
    )
    .await;
    for _ in 0..20 {
        tokio::time::sleep(ms(100)).await;
        stream.write_all(b"x").await.unwrap();
    }
    assert!(until_closed(stream).await.ends_with("\r\n20"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stalled_upload_is_blamed_on_the_side_that_stalled() {
    let tuning = "[sidecar]\nupstream_timeout = '1s'";
    let head = "POST /count HTTP/1.1\r\nHost: a\r\nContent-Length: 1000000000\r\n\r\nsome";
    let (weir, _upstream) = start(tuning);
    let response = until_closed(open(&weir, head).await).await;
    assert!(response.starts_with("HTTP/1.1 408"), "{response}");
    assert!(!weir.log().contains("the upstream failed"));

    // The kernel accepts connections for this listener, but nothing reads from them.
    let deaf = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let weir = Weir::start(&format!("http://{}", deaf.local_addr().unwrap()), tuning);
    let (mut reader, mut writer) = open(&weir, head).await.into_split();
    let upload = tokio::spawn(async move { writer.write_all(&vec![0; 128 << 20]).await });
    let mut status = [0; 12];
    reader.read_exact(&mut status).await.unwrap();
    upload.abort();
    assert_eq!(&status, b"HTTP/1.1 504");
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
