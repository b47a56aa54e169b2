//! Whole servers under wrk. The server has core 0 to itself; wrk and any upstream share core 1.

use std::{net::SocketAddr, process::Command};

use axum::{Router, routing::get};
use tower_governor::GovernorLayer;
use tower_weir::{RateLimitLayer, key};

use crate::{
    support::{
        nginx::Nginx,
        process::{Process, free_port, output},
        weir::Weir,
    },
    table::{Target, interleaved, roomy, roomy_peer_layer, row},
};

fn on_core(core: &str, program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = Command::new("taskset");
    command.args(["-c", core]).arg(program);
    command
}

fn nginx_on_core(core: &str, http: &str, port: u16) -> Nginx {
    let nginx = Nginx::start(&format!("keepalive_requests 1000000000; {http}"), port);
    output(Command::new("taskset").args(["-cp", core, &nginx.process.0.id().to_string()]));
    nginx
}

/// Thousands of requests a second, for one second.
fn wrk(port: u16, refused: bool) -> f64 {
    let report = output(on_core("1", "wrk").args([
        "-t1",
        "-c64",
        "-d1s",
        &format!("http://127.0.0.1:{port}/"),
    ]));
    assert!(
        report.contains("Non-2xx") == refused && !report.contains("Socket errors"),
        "{report}"
    );
    report
        .split("Requests/sec:")
        .nth(1)
        .unwrap()
        .split_whitespace()
        .next()
        .unwrap()
        .parse::<f64>()
        .unwrap()
        / 1e3
}

#[tokio::main(flavor = "current_thread")]
pub(crate) async fn hello_world(contender: &str, port: &str) {
    let app = Router::new().route("/", get(|| async { "Hello, World!" }));
    let app = match contender {
        "ours" => app.layer(RateLimitLayer::new(roomy(), key::client_ip())),
        "peer" => app.layer(GovernorLayer::new(
            roomy_peer_layer().use_headers().finish().unwrap(),
        )),
        _ => app,
    };
    let listener = tokio::net::TcpListener::bind(format!("127.0.0.1:{port}"))
        .await
        .unwrap();
    axum::serve(
        listener,
        app.into_make_service_with_connect_info::<SocketAddr>(),
    )
    .await
    .unwrap();
}

pub(crate) fn axum() {
    let servers = ["ours", "peer", "bare"].map(|contender| {
        let port = free_port();
        let mut process = Process::spawn(on_core("0", std::env::current_exe().unwrap()).args([
            "--serve",
            contender,
            &port.to_string(),
        ]));
        process.wait_for_port(port);
        (process, port)
    });
    for (peer, name, least) in [(2, "bare axum", 0.93), (1, "tower_governor", 1.0)] {
        let rates = interleaved(21, |contender| wrk(servers[contender * peer].1, false));
        row(
            &format!("axum hello-world with headers; the peer is {name}"),
            rates,
            "k/s",
            Target::AtLeast(least),
        );
    }
}

pub(crate) fn sidecar() {
    let origin = free_port();
    let _upstream = nginx_on_core(
        "1",
        &format!("server {{ listen 127.0.0.1:{origin}; return 200 'Hello, World!'; }}"),
        origin,
    );
    for (work, rate, burst, refused) in [
        ("admitted", "1000000r/s", 1_000_000, false),
        ("refused", "1r/m", 1, true),
    ] {
        let rule = format!("[[rule]]\nname = 'all'\nlimit = '{rate}'\nburst = {burst}");
        let weir = Weir::launch(
            on_core("0", env!("CARGO_BIN_EXE_weir")),
            &format!("http://127.0.0.1:{origin}"),
            &rule,
        );
        let port = free_port();
        let config = format!(
            "limit_req_zone $binary_remote_addr zone=all:10m rate={rate};
             upstream origin {{ server 127.0.0.1:{origin}; keepalive 128; keepalive_requests 1000000000; }}
             server {{ listen 127.0.0.1:{port}; location / {{
                 limit_req zone=all burst={burst} nodelay; limit_req_status 429;
                 proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection '';
                 proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for; proxy_set_header X-Forwarded-Proto $scheme;
             }} }}"
        );
        let _nginx = nginx_on_core("0", &config, port);
        let rates = interleaved(11, |contender| wrk([weir.port, port][contender], refused));
        row(
            &format!("Sidecar on one core, {work}"),
            rates,
            "k/s",
            Target::AtLeast(1.0),
        );
    }
}
