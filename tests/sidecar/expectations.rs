//! `Expect: 100-continue`, and other interim responses.

use std::{fs, process::Command};

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::{
    curl, rule, start,
    support::{http::Server, nginx::Nginx, process::free_port, weir::Weir},
};

const VERSIONS: [&str; 2] = ["--http1.1", "--http2-prior-knowledge"];

/// The heads that curl gets, and how much it sent. Uninvited, it would outwait its own deadline.
///
/// Its exit status is not read. Once refused over HTTP/2, curl ends the upload short of its stated length,
/// and may then report the reset that this earns.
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
async fn early_hints_reach_a_client_over_http2() {
    let upstream = Server::with(async |listener| {
        while let Ok((mut stream, _)) = listener.accept().await {
            let _ = stream.read(&mut [0; 4_096]).await;
            let responses = "HTTP/1.1 103 Early Hints\r\nLink: </a.css>; rel=preload\r\n\r\n\
                             HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 2\r\n\r\nok";
            stream.write_all(responses.as_bytes()).await.unwrap();
        }
    });
    let weir = Weir::start(&upstream.url(""), "");
    let [http1, http2] = VERSIONS.map(|version| curl(&["-i", version, &weir.url("/")]));
    assert!(
        http2.starts_with("HTTP/2 103 \r\nlink: </a.css>; rel=preload") && http2.ends_with("ok"),
        "{http2}"
    );
    assert!(http1.starts_with("HTTP/1.1 200") && http1.ends_with("ok"));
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
