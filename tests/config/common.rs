//! Sample files, and helpers that load a file and send requests under it.

use std::io::Write;

use axum::Router;
use tower_weir::config::Config;

use crate::support::http::{app, from_peer, request, send};

pub(crate) const SAMPLE: &str = include_str!("../../examples/weir.toml");

pub(crate) const EVERYDAY: &str = r#"
ipv4_prefix = 24

[[rule]]
name = "api"
host = ["*.api.example", "api.example"]
path = "/v1/{*rest}"
exempt_paths = ["/v1/healthz", "/v1/static/{*rest}"]
ignore_path_case = true
key = "query:api_key"
fallback_key = "ip"
ignore_key_case = true
limit = ["1/week", "1/90min"]
algorithm = "fixed-window"

[[rule.tier]]
keys = "ACME"
limit = "3/day"

[[rule]]
name = "login"
path = "/login"
key = ["basic", "cookie:site"]
limit = "1/h"
count_statuses = [302, "4XX", "500-502"]

[[rule]]
name = "sites"
path = "/site"
key = "header:host"
limit = "1/h"

[[rule.tier]]
keys = ["Big.Example:443", "big.example"]
limit = "2/h"
"#;

pub(crate) async fn serve(text: &str) -> axum::Router {
    app(text.parse::<Config>().unwrap().layer().await.unwrap())
}

pub(crate) fn load(bytes: &[u8]) -> Result<String, String> {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(bytes).unwrap();
    Config::load(file.path())
        .map(|config| config.to_string())
        .map_err(|error| error.to_string())
}

pub(crate) async fn from(
    app: &axum::Router,
    peer: &str,
    target: &str,
    headers: &[(&str, &str)],
) -> u16 {
    let mut request = request(target, headers);
    request
        .extensions_mut()
        .insert(std::net::SocketAddr::new(peer.parse().unwrap(), 1));
    send(app, request).await.status
}

pub(crate) fn rule_with(fields: &str) -> String {
    format!("[[rule]]\nname = 'a'\nkey = 'bearer'\n{fields}\n")
}

pub(crate) type Headers<'a> = &'a [(&'a str, &'a str)];

pub(crate) fn config(fields: &str) -> Result<Config, String> {
    let text = format!(
        "trusted_proxies = ['10.0.0.1']\n[[rule]]\nname = 'a'\nlimit = '1000/day'\n{fields}"
    );
    text.parse()
        .map_err(|error: tower_weir::Error| error.to_string())
}

pub(crate) async fn serve_rule(fields: &str) -> Router {
    app(config(fields).unwrap().layer().await.unwrap())
}

/// The response's limit and remaining headers. Both are empty if the rule does not apply.
pub(crate) async fn figures(
    app: &Router,
    peer: &str,
    target: &str,
    headers: Headers<'_>,
) -> [String; 2] {
    let reply = send(app, from_peer(peer, request(target, headers))).await;
    ["x-ratelimit-limit", "x-ratelimit-remaining"].map(|it| reply.header(it))
}
