//! Whole servers under wrk. The server has core 0 to itself; wrk and any upstream share core 1.

use std::{net::SocketAddr, process::Command};

use axum::{Router, routing::get};
use tower_governor::GovernorLayer;
use tower_weir::{RateLimitLayer, key};

use crate::{
    support::{
        envoy::Envoy,
        nginx::Nginx,
        process::{Process, free_port, output},
        weir::Weir,
    },
    table::{Target, interleaved, roomy, roomy_peer_layer, row},
};

pub(crate) fn on_core(core: &str, program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = Command::new("taskset");
    command.args(["-c", core]).arg(program);
    command
}

pub(crate) fn nginx_on_core(core: &str, http: &str, port: u16) -> Nginx {
    let nginx = Nginx::start(&format!("keepalive_requests 1000000000; {http}"), port);
    output(Command::new("taskset").args(["-cp", core, &nginx.process.0.id().to_string()]));
    nginx
}

/// Thousands of requests a second, for one second.
fn wrk(port: u16, refused: bool) -> f64 {
    requests_a_second(
        on_core("1", "wrk").args([
            "-t1",
            "-c64",
            "-d1s",
            "-Hx-api-key: 0123456789abcdef0123456789abcdef",
            &format!("http://127.0.0.1:{port}/"),
        ]),
        refused,
    )
}

/// In thousands, as a run of `wrk` reports it.
pub(crate) fn requests_a_second(wrk: &mut Command, refused: bool) -> f64 {
    let report = output(wrk);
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

/// The same limits, as each proxy's configuration has them.
struct Limits {
    work: &'static str,
    /// Each rule's key, as we and nginx write it.
    keys: &'static [(&'static str, &'static str)],
    is_refused: bool,
    least: f64,
}

impl Limits {
    fn rate_and_burst(&self) -> (&'static str, u32) {
        if self.is_refused {
            ("1r/m", 1)
        } else {
            ("1000000r/s", 1_000_000)
        }
    }

    fn weir(&self, origin: u16) -> Weir {
        let (rate, burst) = self.rate_and_burst();
        let rule = |(key, _): &(_, _)| {
            format!("[[rule]]\nname = '{key}'\nkey = '{key}'\nlimit = '{rate}'\nburst = {burst}\n")
        };
        let admin = format!("admin = '127.0.0.1:{}'\n", free_port());
        let config: String = [admin]
            .into_iter()
            .chain(self.keys.iter().map(rule))
            .collect();
        Weir::launch(
            on_core("0", env!("CARGO_BIN_EXE_weir")),
            &format!("http://127.0.0.1:{origin}"),
            &config,
        )
    }

    fn nginx(&self, origin: u16, port: u16) -> Nginx {
        let (rate, burst) = self.rate_and_burst();
        let zones: String = (self.keys.iter().enumerate())
            .map(|(zone, (_, key))| format!("limit_req_zone {key} zone=z{zone}:10m rate={rate}; limit_req zone=z{zone} burst={burst} nodelay;"))
            .collect();
        let config = format!(
            "{zones} limit_req_status 429;
             upstream origin {{ server 127.0.0.1:{origin}; keepalive 128; keepalive_requests 1000000000; }}
             server {{ listen 127.0.0.1:{port}; location / {{
                 proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection '';
                 proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for; proxy_set_header X-Forwarded-Proto $scheme;
             }} }}"
        );
        nginx_on_core("0", &config, port)
    }
}

/// One bucket for everyone, which is the least that Envoy's local rate limit filter can do.
fn envoy(origin: u16, port: u16) -> Envoy {
    let filter = "{name: limit, typed_config: {
        '@type': type.googleapis.com/envoy.extensions.filters.http.local_ratelimit.v3.LocalRateLimit,
        stat_prefix: limit, enable_x_ratelimit_headers: DRAFT_VERSION_03,
        token_bucket: {max_tokens: 1000000, tokens_per_fill: 1000000, fill_interval: 1s},
        filter_enabled: {default_value: {numerator: 100}}, filter_enforced: {default_value: {numerator: 100}}}},";
    let config = Envoy::proxy(port, origin, &filter.replace('\n', ""), "");
    Envoy::launch(on_core("0", "envoy"), &config, port)
}

fn resident_megabytes(process: &Process) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.0.id())).unwrap();
    let kibibytes = status
        .split("VmRSS:")
        .nth(1)
        .unwrap()
        .split_whitespace()
        .next();
    kibibytes.unwrap().parse::<f64>().unwrap() * 1_024.0 / 1e6
}

pub(crate) fn sidecar() {
    const KEYS: &[(&str, &str)] = &[
        ("ip", "$binary_remote_addr"),
        ("header:x-api-key", "$http_x_api_key"),
        ("global", "all"),
    ];
    let origin = free_port();
    let _upstream = nginx_on_core(
        "1",
        &format!("server {{ listen 127.0.0.1:{origin}; return 200 'Hello, World!'; }}"),
        origin,
    );
    let limits = [
        ("one rule", 1, false, 0.95),
        ("three rules", 3, false, 0.95),
        ("refused", 1, true, 1.0),
    ]
    .map(|(work, rules, is_refused, least)| Limits {
        work,
        keys: &KEYS[..rules],
        is_refused,
        least,
    });
    for limits in &limits {
        let (weir, port) = (limits.weir(origin), free_port());
        let _nginx = limits.nginx(origin, port);
        let rates = interleaved(21, |contender| {
            wrk([weir.port, port][contender], limits.is_refused)
        });
        let work = format!("Sidecar on one core, {}; the peer is nginx", limits.work);
        row(&work, rates, "k/s", Target::AtLeast(limits.least));
    }

    let (weir, port) = (limits[0].weir(origin), free_port());
    let envoy = envoy(origin, port);
    let rates = interleaved(5, |contender| wrk([weir.port, port][contender], false));
    row(
        "Sidecar on one core, one rule; the peer is Envoy",
        rates,
        "k/s",
        Target::AtLeast(1.0),
    );
    let sizes = [&weir.process, &envoy.process].map(resident_megabytes);
    row(
        "Sidecar's resident memory after that; the peer is Envoy",
        sizes,
        "MB",
        Target::AtMost(1.0),
    );
}
