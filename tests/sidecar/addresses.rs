//! Addresses as people write them, Unix sockets, and the PROXY protocol.

use std::{fs, os::unix::net::UnixListener, process::Stdio};

use axum::Router;
use tempfile::TempDir;

use crate::{
    complaint, curl, raw, refusal_of, rule, start,
    support::{
        envoy::Envoy,
        eventually,
        http::fetch,
        process::{Process, free_port, output},
        weir::Weir,
    },
    weir,
};

#[test]
fn addresses_take_short_forms_and_variables() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for (listen, upstream, words) in [
        (
            "':8080'",
            "':3000'",
            "on :8080, and forwards to http://127.0.0.1:3000.",
        ),
        (
            "':8080'",
            "'${PORT}'",
            "on :8080, and forwards to http://127.0.0.1:4000.",
        ),
        (
            "'${PORT}'",
            "'https://a:${PORT}'",
            "on :4000, and forwards to https://a:4000.",
        ),
        (
            "'[::1]:${PORT}'",
            "'unix:///a.sock'",
            "on [::1]:4000, and forwards to unix:/a.sock.",
        ),
    ] {
        fs::write(&file, format!("listen = {listen}\nupstream = {upstream}")).unwrap();
        let said = output(weir().arg("check").arg(file.path()).env("PORT", "4000"));
        assert!(said.contains(words), "{said}");
    }
    for (admin, why) in [
        ("'${WEIR_UNSET}'", "is not set"),
        ("'unix:'", "no path"),
        ("':99999'", "not an address"),
    ] {
        let said = refusal_of(&format!("admin = {admin}"));
        assert!(said.contains("line 3") && said.contains(why), "{said}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn it_serves_between_unix_sockets_and_replaces_only_a_dead_one() {
    let dir = TempDir::new().unwrap();
    let [front, back, file] = ["front", "back", "file"].map(|name| dir.path().join(name));
    let app = axum::serve(
        tokio::net::UnixListener::bind(&back).unwrap(),
        Router::new().fallback(async || "hello"),
    );
    tokio::spawn(app.into_future());
    let run = |listen: &std::path::Path| {
        let [listen, upstream] = [listen, &back].map(|path| format!("unix:{}", path.display()));
        let mut command = weir();
        command.args([
            "run",
            "--limit",
            "1/h",
            "--listen",
            &listen,
            "--upstream",
            &upstream,
        ]);
        command
    };
    drop(UnixListener::bind(&front).unwrap());
    let mut process = Process::spawn(run(&front).stderr(Stdio::null()));
    eventually("it listens", async || {
        tokio::net::UnixStream::connect(&front).await.is_ok()
    })
    .await;
    let get = || {
        curl(&[
            "--unix-socket",
            front.to_str().unwrap(),
            "http://localhost/",
        ])
    };
    assert_eq!(get(), "hello");
    assert!(get().contains("Too Many Requests"));

    fs::write(&file, "precious").unwrap();
    for taken in [&front, &file] {
        assert!(complaint(&mut run(taken)).contains("cannot listen"));
    }
    assert_eq!(fs::read(&file).unwrap(), b"precious");
    process.signal("TERM");
    assert!(process.0.wait().unwrap().success() && !front.exists());
}

fn behind(proxy: &str) -> String {
    format!(
        "trusted_proxies = '{proxy}'\n[sidecar]\nproxy_protocol = true\n{}",
        rule("limit = '1/h'")
    )
}

/// Connects from `client`, which is on loopback, and claims to be another.
fn get_from(client: &str, flags: &[&str], url: &str) -> String {
    curl(
        &[
            &[
                "--interface",
                client,
                "-H",
                "x-forwarded-for: 192.0.2.9",
                url,
            ],
            flags,
        ]
        .concat(),
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn a_trusted_proxy_names_the_client_in_either_version_of_the_proxy_protocol() {
    for version in ["V1", "V2"] {
        let ((weir, _upstream), port) = (start(&behind("127.0.0.1")), free_port());
        let types = "'@type': type.googleapis.com/envoy.extensions.transport_sockets";
        let socket = format!(
            "transport_socket: {{name: proxy, typed_config: {{{types}.proxy_protocol.v3.ProxyProtocolUpstreamTransport, \
             config: {{version: {version}}}, transport_socket: {{name: raw, typed_config: {{{types}.raw_buffer.v3.RawBuffer}}}}}}}},"
        );
        let _envoy = Envoy::start(&Envoy::proxy(port, weir.port, "", &socket), port);
        let url = format!("http://127.0.0.1:{port}/");
        for client in ["127.0.0.2", "127.0.0.3"] {
            assert!(get_from(client, &[], &url).contains(&format!(", {client}\n")));
            assert!(get_from(client, &[], &url).contains("Too Many Requests"));
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_trusted_proxy_must_send_a_whole_proxy_header_and_no_other_peer_may() {
    let request = "GET / HTTP/1.1\r\nHost: a";
    let claim = format!("PROXY TCP6 2001:db8::1 ::1 1 2\r\n{request}");
    let (weir, _upstream) = start(&behind("127.0.0.1"));
    assert!(
        raw(&weir, &claim)
            .await
            .contains("x-forwarded-for: 2001:db8::1\n")
    );
    assert!(
        raw(&weir, &format!("PROXY UNKNOWN\r\n{request}"))
            .await
            .contains("x-forwarded-for: 127.0.0.1\n")
    );
    let flags = ["--haproxy-protocol", "--http2-prior-knowledge"];
    assert!(get_from("127.0.0.1", &flags, &weir.url("/")).contains("GET /"));
    let endless = format!("\r\n\r\n\0\r\nQUIT\n\x21\x11\x7f\x7f{}", "a".repeat(5_000));
    for opening in [
        request,
        "PROXY TCP4 a b c d",
        &"PROXY ".repeat(50),
        &endless,
    ] {
        assert_eq!(raw(&weir, opening).await, "");
    }
    assert_eq!(weir.log().matches("no valid PROXY header").count(), 1);

    let upstream = crate::upstream::start();
    let weir = Weir::start(&upstream.url(""), &behind("192.0.2.1"));
    assert!(raw(&weir, &claim).await.starts_with("HTTP/1.1 400"));
    assert_eq!(fetch(&weir.url("/"), &[]).await.status, 200);
    assert!(
        refusal_of("trusted_hops = 1\n[sidecar]\nproxy_protocol = true")
            .contains("add `trusted_proxies`")
    );
}
