//! Upstreams and clients that misbehave.

use std::process::Command;

use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::{
    open, raw, start,
    support::{http::fetch, ms, process::free_port, secs, weir::Weir},
    until_closed,
};

#[tokio::test(flavor = "multi_thread")]
async fn an_upstream_that_is_down_gives_502_and_a_slow_one_504() {
    let down = Weir::start(&format!("http://127.0.0.1:{}", free_port()), "");
    assert_eq!(fetch(&down.url("/"), &[]).await.status, 502);
    assert!(down.log().contains("the upstream failed"));

    let (weir, _upstream) = start("[sidecar]\nupstream_timeout = '1s'");
    assert_eq!(fetch(&weir.url("/sleep/60000"), &[]).await.status, 504);
    assert_eq!(fetch(&weir.url("/sleep/0"), &[]).await.status, 200);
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

    // The system accepts for it, and it never reads.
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

#[tokio::test(flavor = "multi_thread")]
async fn silent_trickling_idle_and_stalled_connections_are_closed() {
    let (weir, _upstream) =
        start("[sidecar]\nheader_timeout = '500ms'\nidle_timeout = '500ms'\nstream_timeout = '1s'");
    assert_eq!(until_closed(open(&weir, "").await).await, "");
    assert!(
        until_closed(open(&weir, "GET / HTTP/1.1\r\nHost: a\r\n\r\n").await)
            .await
            .starts_with("HTTP/1.1 200")
    );
    assert!(
        until_closed(open(&weir, "GET /events HTTP/1.1\r\nHost: a\r\n\r\n").await)
            .await
            .contains("data: first")
    );

    let mut trickle = open(&weir, "GET / HTTP/1.1\r\nSlow: ").await;
    for sent in 0.. {
        assert!(sent < 400, "the connection stayed open");
        tokio::time::sleep(ms(50)).await;
        if trickle.write_all(b"x").await.is_err() {
            break;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn slow_clients_do_not_keep_others_out_even_with_few_file_descriptors() {
    let upstream = crate::upstream::start();
    for (files, config) in [(1_000, "max_connections = 20"), (64, "")] {
        let mut command = Command::new("sh");
        command.args([
            "-c",
            &format!("ulimit -n {files} && exec \"$0\" \"$@\""),
            env!("CARGO_BIN_EXE_weir"),
        ]);
        let weir = Weir::launch(
            command,
            &upstream.url(""),
            &format!("[sidecar]\nheader_timeout = '1h'\n{config}"),
        );
        let _slow = join_all((0..100).map(|_| open(&weir, "GET / HTTP/1.1\r\nSlow: "))).await;
        assert_eq!(
            tokio::time::timeout(secs(30), fetch(&weir.url("/"), &[]))
                .await
                .unwrap()
                .status,
            200
        );
    }
}

#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread")]
async fn running_out_of_file_descriptors_does_not_end_it() {
    let (weir, _upstream) = start("");
    crate::support::process::output(Command::new("prlimit").args([
        "--nofile=30:30",
        "--pid",
        &weir.process.0.id().to_string(),
    ]));
    let crowd = join_all((0..60).map(|_| open(&weir, "GET / HTTP/1.1\r\n"))).await;
    crate::support::eventually("accepting fails", async || {
        weir.log().contains("cannot accept")
    })
    .await;
    drop(crowd);
    crate::support::eventually("it serves again", async || {
        fetch(&weir.url("/"), &[]).await.status == 200
    })
    .await;
}
