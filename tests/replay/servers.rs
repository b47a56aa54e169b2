//! Logs that real servers wrote.

use std::fs;

use axum::{Router, http::StatusCode, routing::post};
use serde_json::Value;
use tempfile::TempDir;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::{
    counts, replay,
    support::{
        caddy::Caddy,
        envoy::Envoy,
        eventually,
        http::Server,
        nginx::Nginx,
        process::{Process, free_port},
        weir::Weir,
    },
};

/// By hops, as Envoy logs an address of its own for a peer on loopback.
const RULES: &str = r#"
trusted_hops = 1
rule = [
    { name = "pages", path = "/page/{*rest}", limit = "3/day" },
    { name = "login", path = "/login", methods = "POST", limit = "2/day", count_statuses = "401" },
    { name = "query", path = "/api", key = "query:key", limit = "1/day" },
    { name = "agent", path = "/agent", key = "header:user-agent", limit = "1/day" },
    { name = "host", path = "/host", key = "host", limit = "1/day" },
    { name = "header", path = "/header", key = "header:x-api-key", limit = "1/day" },
    { name = "token", path = "/header", key = "bearer", limit = "1/day" },
]"#;

const REQUESTS: usize = 23;

fn app() -> Server {
    let wrong = post(async |body: String| match body.is_empty() {
        true => StatusCode::UNAUTHORIZED,
        false => StatusCode::OK,
    });
    Server::start(
        Router::new()
            .route("/login", wrong)
            .fallback(async || "hello"),
    )
}

async fn send(port: u16, bytes: &[u8]) {
    let mut socket = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
    socket.write_all(bytes).await.unwrap();
    let _ = socket.read_to_end(&mut Vec::new()).await;
}

async fn traffic(port: u16) {
    let ask = async |request: &str, client: u8, more: &str| {
        let host = if more.starts_with("host") {
            ""
        } else {
            "host: shop.example\r\n"
        };
        let head = format!(
            "{request} HTTP/1.1\r\nconnection: close\r\nx-forwarded-for: 10.9.9.9, 192.0.2.{client}\r\n{host}{more}\r\n"
        );
        let body = if more.starts_with("content-length") {
            "x"
        } else {
            ""
        };
        send(port, (head + body).as_bytes()).await;
    };
    for (client, path) in [
        (1, "a"),
        (1, "%22b%22"),
        (1, "c?d=\\e"),
        (1, "f"),
        (1, "g"),
        (2, "a"),
    ] {
        ask(&format!("GET /page/{path}"), client, "").await;
    }
    for more in ["content-length: 1\r\n", "", "content-length: 1\r\n", "", ""] {
        ask("POST /login", 1, more).await;
    }
    for (client, which) in [(1, "a"), (2, "b"), (3, "a")] {
        ask(&format!("GET /api?key={which}"), client, "").await;
        ask(
            "GET /agent",
            client,
            &format!("user-agent: say \"{which}\" \"é\" \\\r\n"),
        )
        .await;
        ask("GET /host", client, &format!("host: {which}.example\r\n")).await;
        ask(
            "GET /header",
            client,
            &format!("x-api-key: {which}\r\nauthorization: Bearer {which}\r\n"),
        )
        .await;
    }
}

/// Checks the report on `log`, which can answer for the `known` rules beyond the first two.
async fn check(log: impl Fn() -> String, marker: &str, format: &str, known: &[&str]) -> Value {
    eventually("the requests are logged", async || {
        log().matches(marker).count() >= REQUESTS
    })
    .await;
    let report = replay(RULES, log());
    assert_eq!(report["logs"][0]["format"], format);
    assert_eq!(report["requests"], REQUESTS, "{report:#}");
    let rules = report["rules"].as_array().unwrap();
    assert_eq!(counts(&rules[0]), [6, 4, 0, 2]);
    assert_eq!(rules[0]["top_clients"][0]["client"], "192.0.2.1");
    assert_eq!(counts(&rules[1]), [5, 4, 0, 1]);
    for rule in &rules[2..] {
        if known.contains(&rule["name"].as_str().unwrap()) {
            assert_eq!(counts(rule), [3, 2, 0, 1], "{rule}");
        } else {
            assert!(
                rule["replayed"] == false && rule["matched"].is_null(),
                "{rule}"
            );
        }
    }
    report
}

#[tokio::test]
async fn nginx() {
    let (app, port, dir) = (app(), free_port(), TempDir::new().unwrap());
    let path = dir.path().join("access.log");
    let http = format!(
        r#"log_format main '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent '
                           '"$http_referer" "$http_user_agent" "$http_x_forwarded_for"';
           server {{ listen 127.0.0.1:{port}; access_log {} main; location / {{ proxy_pass http://{}; }} }}"#,
        path.display(),
        app.address
    );
    let _nginx = Nginx::start(&http, port);
    send(
        port,
        b"\x16\x03\x01\x02\x00\x01\x00\x01\xfc\x03\x03\r\n\r\n",
    )
    .await;
    traffic(port).await;
    let log = || fs::read_to_string(&path).unwrap();
    let report = check(log, "HTTP/1.1", "combined", &["query", "agent"]).await;
    assert_eq!(
        report["logs"][0]["skipped"][0]["why"],
        "not an HTTP request"
    );
    assert_eq!(
        report["rules"][3]["top_clients"][0]["client"],
        r#"say "a" "é" \"#
    );
}

#[tokio::test]
async fn envoy() {
    let (app, port, dir) = (app(), free_port(), TempDir::new().unwrap());
    let path = dir.path().join("access.log");
    let logger = format!(
        "access_log: [{{name: file, typed_config: {{path: {}, \
         '@type': type.googleapis.com/envoy.extensions.access_loggers.file.v3.FileAccessLog}}}}]",
        path.display()
    );
    let config = Envoy::proxy(port, app.address.port(), "", "")
        .replace("generate_request_id: false", &logger);
    let mut command = std::process::Command::new("envoy");
    command.args(["--file-flush-interval-msec", "20"]);
    let _envoy = Envoy::launch(command, &config, port);
    traffic(port).await;
    let log = || fs::read_to_string(&path).unwrap();
    check(log, "HTTP/1.1", "envoy", &["query", "agent", "host"]).await;
}

#[tokio::test]
async fn caddy() {
    let (app, port) = (app(), free_port());
    let caddyfile = format!(
        "{{\nadmin off\n}}\nhttp://:{port} {{\nbind 127.0.0.1\nlog\nreverse_proxy {}\n}}",
        app.address
    );
    let caddy = Caddy::start(&caddyfile, port);
    traffic(port).await;
    let known = ["query", "agent", "host", "header"];
    let report = check(|| caddy.log(), "handled request", "caddy", &known).await;
    assert_eq!(
        report["logs"][0]["skipped"][0]["why"],
        "a message of the server's own"
    );
}

#[tokio::test]
async fn the_sidecar() {
    let (app, dir) = (app(), TempDir::new().unwrap());
    let path = dir.path().join("access.log");
    let config = format!(
        "trusted_proxies = '127.0.0.1'\naccess_log = '{}'",
        path.display()
    );
    let weir = Weir::start(&format!("http://{}", app.address), &config);
    traffic(weir.port).await;
    check(|| fs::read_to_string(&path).unwrap(), "\n", "weir", &[]).await;
}

#[tokio::test]
async fn nginx_in_json() {
    let (app, port, dir) = (app(), free_port(), TempDir::new().unwrap());
    let path = dir.path().join("access.log");
    let variables = "time_iso8601 remote_addr request_method request_uri status host http_user_agent http_x_api_key http_x_forwarded_for";
    let fields: Vec<_> = variables
        .split(' ')
        .map(|it| format!(r#""{it}":"${it}""#))
        .collect();
    let http = format!(
        "log_format json escape=json '{{{}}}';
         server {{ listen 127.0.0.1:{port}; access_log {} json; location / {{ proxy_pass http://{}; }} }}",
        fields.join(","), path.display(), app.address
    );
    let _nginx = Nginx::start(&http, port);
    traffic(port).await;
    check(
        || fs::read_to_string(&path).unwrap(),
        "\n",
        "json",
        &["query", "agent", "host", "header"],
    )
    .await;
}

#[tokio::test]
async fn haproxy() {
    let (app, port, dir) = (app(), free_port(), TempDir::new().unwrap());
    let config = format!(
        "listen web\n bind 127.0.0.1:{port}\n mode http\n option httplog\n log stdout format rfc3164 local0
 timeout client 30s\n timeout connect 30s\n timeout server 30s\n maxconn 100
 capture request header X-Forwarded-For len 100\n capture request header User-Agent len 100\n server one {}\n",
        app.address
    );
    let (file, path) = (dir.path().join("haproxy.cfg"), dir.path().join("log"));
    fs::write(&file, config).unwrap();
    let mut command = std::process::Command::new("haproxy");
    let mut haproxy = Process::spawn(
        command
            .args(["-db", "-f"])
            .arg(file)
            .stdout(fs::File::create(&path).unwrap()),
    );
    haproxy.wait_for_port(port);
    traffic(port).await;
    check(
        || fs::read_to_string(&path).unwrap(),
        "HTTP/1.1",
        "haproxy",
        &["query"],
    )
    .await;
}
