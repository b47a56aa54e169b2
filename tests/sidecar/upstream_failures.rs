//! An upstream that is down, is slow, or closes a kept connection.

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::{
    start,
    support::{
        eventually,
        http::{Server, fetch},
        process::free_port,
        weir::Weir,
    },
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
