//! The real `weir` binary as a decision service, alone and behind real gateways.

#[path = "../support/mod.rs"]
mod support;

mod admin;
mod behind_envoy;
mod envoy_batches;
mod files;
mod forward_auth;
mod grpc;
mod limit_fields;
mod matching;
mod shadow;

use std::{fs, process::Command};

use axum::{Router, body::Body};
use http::Request;
use serde_json::{Value, json};

use self::support::{
    http::{Reply, Server, client},
    nginx::Nginx,
    process::{free_port, output},
    weir::Weir,
};

fn weir() -> Command {
    Command::new(env!("CARGO_BIN_EXE_weir"))
}

fn app() -> Server {
    Server::start(Router::new().fallback(async || "hello"))
}

/// A file of `examples/gateways`, on other ports.
fn example(name: &str, ports: &[(u16, u16)]) -> String {
    let text = fs::read_to_string(format!("examples/gateways/{name}")).unwrap();
    let replace = |number: &str| {
        let digits = number.trim_end_matches(|char: char| !char.is_ascii_digit());
        let port = ports.iter().find(|(from, _)| from.to_string() == digits);
        port.map_or(number.to_owned(), |(_, to)| {
            number.replace(digits, &to.to_string())
        })
    };
    text.split_inclusive(|char: char| !char.is_ascii_digit())
        .map(replace)
        .collect()
}

/// The address that the examples give a load balancer, and the one that it has here.
const BALANCER: (&str, &str) = ("192.0.2.10", "127.0.0.9");

/// nginx as a load balancer in front of `gateway`, and its port.
fn balancer(gateway: u16) -> (Nginx, u16) {
    let (port, address) = (free_port(), BALANCER.1);
    let config = format!(
        "server {{ listen 127.0.0.1:{port}; location / {{
            proxy_bind {address}; proxy_pass http://127.0.0.1:{gateway}; proxy_http_version 1.1;
            proxy_set_header Host $host; proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for; }} }}"
    );
    (Nginx::start(&config, port), port)
}

/// The status of a POST from the address 127.0.0.`client`.
fn post_from(client: u8, url: &str, headers: &[&str]) -> String {
    let mut curl = Command::new("curl");
    curl.args("-s --noproxy * -o /dev/null -w %{http_code} -d a=b --interface".split(' '));
    curl.args([&format!("127.0.0.{client}"), url])
        .args(headers.iter().flat_map(|it| ["-H", it]));
    tokio::task::block_in_place(|| output(&mut curl))
}

/// `weir` as Envoy's service. Its `port` is that of `/json`.
struct Service {
    weir: Weir,
    grpc: u16,
}

impl Service {
    fn start(descriptors: &str) -> Self {
        Self::configured("", &format!("domain: shop\ndescriptors:\n{descriptors}"))
    }

    fn configured(settings: &str, yaml: &str) -> Self {
        let (grpc, http) = (free_port(), free_port());
        let config = format!(
            "{settings}\n{}",
            example("ratelimit.toml", &[(8081, grpc), (8083, http)])
        );
        let files = [("weir.toml", &*config), ("ratelimit/shop.yaml", yaml)];
        Self {
            weir: Weir::with_files(weir(), &["--watch"], &files, http),
            grpc,
        }
    }

    async fn post(&self, body: impl ToString) -> Reply {
        let request = Request::post(self.weir.url("/json")).body(Body::from(body.to_string()));
        Reply::read(client(false).request(request.unwrap()).await.unwrap()).await
    }

    async fn ask(&self, descriptors: impl IntoIterator<Item = Value>) -> Value {
        let descriptors: Value = descriptors.into_iter().collect();
        let reply = self
            .post(json!({ "domain": "shop", "descriptors": descriptors }))
            .await;
        assert_eq!(
            reply.status == 429,
            reply.json()["overallCode"] == "OVER_LIMIT"
        );
        reply.json()
    }

    /// Asks about descriptors that are separated by spaces. Returns the overall code, and then what each has
    /// remaining. `!` marks one that is over its limit, and `-` one with no limit.
    async fn brief(&self, descriptors: &str) -> String {
        let answer = self.ask(descriptors.split(' ').map(descriptor)).await;
        let status =
            |status: &Value| match (status["limitRemaining"].as_u64(), status["code"] == "OK") {
                (None, true) if status["currentLimit"].is_null() => " -".to_owned(),
                (left, is_ok) => format!(" {}{}", left.unwrap_or(0), if is_ok { "" } else { "!" }),
            };
        let statuses: String = answer["statuses"]
            .as_array()
            .unwrap()
            .iter()
            .map(status)
            .collect();
        answer["overallCode"].as_str().unwrap().to_owned() + &statuses
    }

    async fn expect(&self, calls: &[(&str, &str)]) {
        for (descriptors, answer) in calls {
            assert_eq!(self.brief(descriptors).await, *answer, "{descriptors}");
        }
    }
}

/// Parses `key=value,key=value`, with an optional `#HITS` at the end. Negative hits are a refund.
fn descriptor(text: &str) -> Value {
    let (entries, hits) = text
        .split_once('#')
        .map_or((text, None), |(entries, hits)| {
            (entries, hits.parse::<i64>().ok())
        });
    let entry = |entry: &str| {
        entry
            .split_once('=')
            .map(|(key, value)| json!({ "key": key, "value": value }))
    };
    json!({
        "entries": entries.split(',').filter_map(entry).collect::<Value>(),
        "hits_addend": hits.map(i64::abs),
        "is_negative_hits": hits.map(i64::is_negative),
    })
}

/// A `rate_limit` that is not renewed while a test runs.
fn allows(count: u32) -> String {
    format!("rate_limit: {{ unit: year, requests_per_unit: {count} }}")
}
