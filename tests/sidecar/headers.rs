//! Which headers the sidecar refuses, removes or repairs.

use axum::{Router, extract::Path, routing::get};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::{
    curl, raw, start,
    support::{
        http::{Server, client, fetch, request},
        weir::Weir,
    },
};

#[tokio::test(flavor = "multi_thread")]
async fn forwarded_is_passed_on_only_from_a_trusted_proxy() {
    for (config, is_passed) in [("", false), ("trusted_proxies = '127.0.0.1'", true)] {
        let (weir, _upstream) = start(config);
        let reply = fetch(
            &weir.url("/"),
            &[("forwarded", "for=192.0.2.1;proto=https")],
        )
        .await;
        assert_eq!(reply.text().contains("192.0.2.1"), is_passed);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn max_header_bytes_holds_both_ways_in_both_versions() {
    let padded = async |Path(size): Path<usize>| [("x-padding", "a".repeat(size))];
    let upstream = Server::start(Router::new().route("/{size}", get(padded)));
    for http2 in [false, true] {
        let weir = Weir::start(
            &upstream.url(""),
            &format!("[sidecar]\nupstream_http2 = {http2}"),
        );
        let status = async |asked: usize, sent: usize| {
            let request = request(
                &weir.url(&format!("/{asked}")),
                &[("x-padding", &"a".repeat(sent))],
            );
            client(http2).request(request).await.unwrap().status()
        };
        assert_eq!(
            [status(1, 10_000).await, status(1, 33_000).await],
            [200, 431]
        );
        assert_eq!(status(1, 40_000).await, 431);
        for (size, status) in [(17_000, 200), (32_000, 200), (33_000, 502)] {
            assert_eq!(
                fetch(&weir.url(&format!("/{size}")), &[]).await.status,
                status,
                "{http2} {size}"
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn http1_needs_one_valid_host() {
    let (weir, _upstream) = start("");
    let status = async |head: &str| raw(&weir, head).await[9..12].to_owned();
    assert_eq!(
        [
            status("GET / HTTP/1.1").await,
            status("GET / HTTP/1.0").await
        ],
        ["400", "200"]
    );
    for host in [
        "", "a b", "a/b", "user@a", "a:http", "a:1:2", ":80", "[::1", "[]", "a\\b", "é",
    ] {
        assert_eq!(
            status(&format!("GET / HTTP/1.1\r\nHost: {host}")).await,
            "400",
            "{host}"
        );
    }
    for host in ["a", "a_b.example.:80", "[::1]:8080", "192.0.2.1", "a:"] {
        assert_eq!(
            status(&format!("GET / HTTP/1.1\r\nHost: {host}")).await,
            "200",
            "{host}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_repeated_content_length_becomes_one() {
    for lengths in ["2\r\nContent-Length: 2", "2, 2"] {
        let upstream = Server::with(async move |listener| {
            while let Ok((mut stream, _)) = listener.accept().await {
                let _ = stream.read(&mut [0; 4_096]).await;
                let response = format!(
                    "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {lengths}\r\n\r\nok"
                );
                stream.write_all(response.as_bytes()).await.unwrap();
            }
        });
        let weir = Weir::start(&upstream.url(""), "");
        for version in ["--http1.1", "--http2-prior-knowledge"] {
            let response = curl(&["-i", version, &weir.url("/")]);
            assert_eq!(response.matches("content-length").count(), 1);
            assert!(response.contains("content-length: 2\r\n") && response.ends_with("ok"));
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn oversized_and_ambiguous_heads_are_refused() {
    let (weir, _upstream) = start("");
    for (head, status) in [
        (
            format!("GET / HTTP/1.1\r\nHost: a\r\nBig: {}", "x".repeat(20_000)),
            "200",
        ),
        (
            format!("GET / HTTP/1.1\r\nHost: a\r\nBig: {}", "x".repeat(66_000)),
            "431",
        ),
        ("GET / HTTP/1.1\r\nHost: a\r\nHost: b".to_owned(), "400"),
        ("GET login HTTP/1.1\r\nHost: a".to_owned(), "400"),
        (
            "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: gzip, chunked".to_owned(),
            "501",
        ),
    ] {
        let response = raw(&weir, &head).await;
        assert!(
            response.starts_with(&format!("HTTP/1.1 {status}")),
            "{head:.60}: {response:.60}"
        );
    }
}
