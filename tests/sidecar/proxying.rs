//! What the sidecar passes on between a client and the upstream.

use std::{collections::HashSet, process::Command};

use http_body_util::BodyExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::{
    curl, open, raw, rule, start,
    support::{
        http::{Server, client, fetch, request},
        nginx::Nginx,
        process::{free_port, make_certificate},
        weir::Weir,
    },
    until_closed,
    uploads::VERSIONS,
};

#[tokio::test(flavor = "multi_thread")]
async fn hop_by_hop_headers_are_removed_and_forwarding_headers_set() {
    let (weir, _upstream) = start("");
    let head = "GET /a HTTP/1.1\r\nHost: shop.test\r\nConnection: x-private, x-forwarded-proto\r\nX-Private: 1\r\nKeep-Alive: 5\r\n\
                Proxy-Authorization: x\r\nUpgrade: h2c\r\nTE: gzip\r\nX-Forwarded-For: 192.0.2.1\r\nX-Forwarded-For: 192.0.2.2\r\nX-Public: 1";
    let response = raw(&weir, head).await;
    let seen: HashSet<_> = response.split_once("\r\n\r\n").unwrap().1.lines().collect();
    let expected = [
        "GET /a HTTP/1.1",
        "host: shop.test",
        "x-public: 1",
        "x-forwarded-for: 192.0.2.1, 192.0.2.2, 127.0.0.1",
        "x-forwarded-proto: http",
    ];
    assert_eq!(seen, expected.into());

    let reply = fetch(&weir.url("/hop"), &[]).await;
    assert_eq!(
        ["x-public", "x-private", "keep-alive", "connection"].map(|name| reply.header(name)),
        ["1", "", "", ""]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn only_a_trusted_proxy_sets_the_protocol() {
    for (config, expected) in [
        ("", "x-forwarded-proto: http\n"),
        (
            "trusted_proxies = ['127.0.0.1']",
            "x-forwarded-proto: https\n",
        ),
    ] {
        let (weir, _upstream) = start(config);
        assert!(
            fetch(&weir.url("/"), &[("x-forwarded-proto", "https")])
                .await
                .text()
                .contains(expected)
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn it_talks_only_to_its_upstream() {
    let (weir, _upstream) = start("");
    let decoy = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    decoy.set_nonblocking(true).unwrap();
    let other = decoy.local_addr().unwrap();
    assert!(
        raw(
            &weir,
            &format!("GET http://{other}/a?b HTTP/1.1\r\nHost: {other}")
        )
        .await
        .contains("GET /a?b HTTP/1.1\n")
    );
    assert!(
        raw(&weir, &format!("GET //{other}/a HTTP/1.1\r\nHost: {other}"))
            .await
            .contains(&format!("GET //{other}/a HTTP/1.1\n"))
    );
    assert!(
        raw(&weir, &format!("CONNECT {other} HTTP/1.1\r\nHost: {other}"))
            .await
            .starts_with("HTTP/1.1 405")
    );
    assert!(decoy.accept().is_err());
}

#[tokio::test(flavor = "multi_thread")]
async fn rules_match_the_normalised_path_and_the_upstream_gets_it_as_sent() {
    let (weir, _upstream) = start(&rule("path = '/login'\nlimit = '4/day'"));
    let paths = ["/login/", "//login", "/%6cogin", "/a/../login"];
    for path in paths {
        assert!(
            curl(&["--path-as-is", &weir.url(path)]).starts_with(&format!("GET {path} HTTP/1.1"))
        );
    }
    for path in paths {
        assert!(curl(&["--path-as-is", &weir.url(path)]).contains("\"status\":429"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn h2c_clients_reach_an_upstream_of_either_version() {
    for (config, version) in [
        ("", "HTTP/1.1"),
        ("[sidecar]\nupstream_http2 = true", "HTTP/2.0"),
    ] {
        let (weir, _upstream) = start(config);
        let seen = curl(&[
            "--http2-prior-knowledge",
            "-H",
            "cookie: a=1",
            "-H",
            "cookie: b=2",
            &weir.url("/a"),
        ]);
        assert!(
            seen.contains(version) && seen.contains(&format!("127.0.0.1:{}", weir.port)),
            "{seen}"
        );
        assert_eq!(seen.contains("cookie: a=1; b=2"), version == "HTTP/1.1");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn upstream_connections_are_pooled() {
    let (weir, _upstream) = start("");
    let mut ports = HashSet::new();
    for _ in 0..30 {
        ports.insert(fetch(&weir.url("/port"), &[]).await.body);
    }
    assert!(ports.len() <= 3, "{ports:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn events_arrive_before_the_stream_ends() {
    let (weir, _upstream) = start("");
    for http2 in [false, true] {
        let mut response = client(http2)
            .request(request(&weir.url("/events"), &[]))
            .await
            .unwrap();
        assert_eq!(
            response
                .frame()
                .await
                .unwrap()
                .unwrap()
                .into_data()
                .unwrap(),
            "data: first\n\n"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn bodies_stream_both_ways_at_once() {
    let (weir, _upstream) = start("");
    let head = "GET /echo HTTP/1.1\r\nHost: a\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nping\r\n";
    let (mut stream, mut seen) = (open(&weir, head).await, Vec::new());
    while !String::from_utf8_lossy(&seen).contains("ping") {
        assert!(stream.read_buf(&mut seen).await.unwrap() > 0);
    }
    stream.write_all(b"4\r\npong\r\n0\r\n\r\n").await.unwrap();
    assert!(until_closed(stream).await.contains("pong"));
}

#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread")]
async fn a_gibibyte_passes_each_way_in_under_64_mebibytes() {
    let (weir, _upstream) = start("");
    let file = weir.path("upload");
    std::fs::File::create(&file)
        .unwrap()
        .set_len(1 << 30)
        .unwrap();
    assert_eq!(
        curl(&["-T", file.to_str().unwrap(), &weir.url("/count")]),
        "1073741824"
    );
    assert_eq!(
        curl(&[
            "-o",
            "/dev/null",
            "-w",
            "%{size_download}",
            &weir.url("/mebibytes/1024")
        ]),
        "1073741824"
    );
    let status = std::fs::read_to_string(format!("/proc/{}/status", weir.process.0.id())).unwrap();
    let peak_kib: u32 = status
        .split("VmHWM:")
        .nth(1)
        .unwrap()
        .split_whitespace()
        .next()
        .unwrap()
        .parse()
        .unwrap();
    println!("peak resident memory: {peak_kib} KiB");
    assert!(peak_kib < 64 * 1_024);
}

#[tokio::test(flavor = "multi_thread")]
async fn it_paces_calls_to_an_https_upstream_that_it_can_verify() {
    let (dir, port) = (tempfile::TempDir::new().unwrap(), free_port());
    let other = tempfile::TempDir::new().unwrap();
    [&dir, &other]
        .iter()
        .for_each(|dir| make_certificate(dir.path()));
    let server = format!(
        "server {{ listen 127.0.0.1:{port} ssl; ssl_certificate {0}/cert.pem; ssl_certificate_key {0}/key.pem; return 200 $http_host; }}",
        dir.path().display()
    );
    let _nginx = Nginx::start(&server, port);
    for (roots, status) in [(&dir, 200), (&other, 502)] {
        let mut command = Command::new(env!("CARGO_BIN_EXE_weir"));
        command
            .env("SSL_CERT_FILE", roots.path().join("cert.pem"))
            .env_remove("SSL_CERT_DIR");
        let pacing = rule(
            "key = 'global'\nlimit = '20/s'\nalgorithm = 'leaky-bucket'\noverload = 'delay'\nmax_wait = '5s'",
        );
        let weir = Weir::launch(command, &format!("https://127.0.0.1:{port}"), &pacing);
        let url = weir.url("/");
        for reply in futures_util::future::join_all((0..5).map(|_| fetch(&url, &[]))).await {
            assert_eq!(reply.status, status);
            assert!(status == 502 || reply.text() == format!("127.0.0.1:{port}"));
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
async fn a_head_request_over_http2_gets_no_body_from_the_sidecar() {
    let (admin, nowhere) = (free_port(), free_port());
    let config = format!("admin = '127.0.0.1:{admin}'\n{}", rule("limit = '1/h'"));
    let weir = Weir::start(&format!("http://127.0.0.1:{nowhere}"), &config);
    let health = format!("http://127.0.0.1:{admin}/healthz");
    for (url, status) in [(weir.url("/"), 502), (weir.url("/"), 429), (health, 200)] {
        let head = curl(&["-I", "--http2-prior-knowledge", &url]);
        assert!(head.starts_with(&format!("HTTP/2 {status}")), "{head}");
        assert!(
            head.contains("content-length: ") && head.contains("date: "),
            "{head}"
        );
    }
}
