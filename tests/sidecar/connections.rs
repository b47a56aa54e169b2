//! Client connections that are idle, slow or too many.

use std::process::Command;

use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::{
    open, start,
    support::{http::fetch, ms, secs, weir::Weir},
    until_closed,
};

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

#[tokio::test(flavor = "multi_thread")]
async fn an_http2_connection_with_no_request_yet_is_idle_and_gets_goaway() {
    const GOAWAY: u8 = 7;
    let (weir, _upstream) = start("[sidecar]\nheader_timeout = '500ms'\nidle_timeout = '2s'");
    let mut stream = open(
        &weir,
        "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0",
    )
    .await;
    let (mut bytes, mut kinds) = (Vec::new(), Vec::new());
    stream.read_to_end(&mut bytes).await.unwrap();
    let mut rest = &bytes[..];
    while let [_, high, low, kind, ..] = *rest {
        kinds.push(kind);
        rest = &rest[9 + usize::from(u16::from_be_bytes([high, low]))..];
    }
    assert!(kinds.contains(&GOAWAY), "{kinds:?}");
}
