//! Whole policies through an axum router, beside one stacked tower_governor layer for each quota.

use std::{
    net::{Ipv4Addr, SocketAddr},
    sync::Barrier,
    thread,
    time::{Duration, Instant},
};

use axum::{
    Router,
    body::Body,
    extract::{ConnectInfo, Path},
    routing::get,
};
use governor::middleware::{NoOpMiddleware, StateInformationMiddleware};
use http::{HeaderName, HeaderValue, Request, Uri};
use metrics_exporter_prometheus::PrometheusBuilder;
use tower_governor::{
    GovernorError, GovernorLayer,
    governor::GovernorConfigBuilder,
    key_extractor::{GlobalKeyExtractor, KeyExtractor, PeerIpKeyExtractor},
};
use tower_weir::{Headers, Quota, RateLimitLayer, Rule, Tier, key};

use crate::table::{
    Target, interleaved, median_round, roomy, roomy_peer_layer, row, status, text_key,
};

const CLIENTS: usize = 10_000;
const API_KEY: HeaderName = HeaderName::from_static("x-api-key");

/// More than any client sends in a run, so every request is admitted.
const PLAN: Quota = Quota::per_hour(1_000);

/// An API key and an address for each client.
struct Clients(Vec<(String, SocketAddr)>);

impl Clients {
    fn new() -> Self {
        let client = |index| {
            let address = Ipv4Addr::from_bits(0x0a00_0000 + index as u32);
            (text_key(index), SocketAddr::from((address, 4711)))
        };
        Self((0..CLIENTS as u64).map(client).collect())
    }

    /// Sends a request from each client, starting at `first`, and returns the time that took.
    /// Requests are made beforehand, in batches that stay in the cache.
    fn visit(&self, app: &mut Router, first: usize) -> Duration {
        let request = |(key, address): &(String, SocketAddr)| {
            Request::get(Uri::from_static("/api/items/42"))
                .header(API_KEY, HeaderValue::from_str(key).unwrap())
                .extension(ConnectInfo(*address))
                .body(Body::empty())
                .unwrap()
        };
        let (early, late) = self.0.split_at(first);
        let mut requests = Vec::new();
        let batch = |clients: &[_]| {
            requests.extend(clients.iter().map(request));
            let start = Instant::now();
            for request in requests.drain(..) {
                assert_eq!(status(app, request), 200);
            }
            start.elapsed()
        };
        late.chunks(100).chain(early.chunks(100)).map(batch).sum()
    }
}

fn bare() -> Router {
    Router::new().route("/api/items/{id}", get(|Path(_): Path<u64>| async { "ok" }))
}

#[derive(Clone)]
struct ApiKey;

impl KeyExtractor for ApiKey {
    type Key = String;

    fn extract<T>(&self, request: &Request<T>) -> Result<String, GovernorError> {
        let value = request.headers().get(API_KEY);
        let text = value.and_then(|value| value.to_str().ok());
        text.map(str::to_owned)
            .ok_or(GovernorError::UnableToExtractKey)
    }
}

fn peer_plan<K: KeyExtractor>(key: K) -> GovernorConfigBuilder<K, NoOpMiddleware> {
    GovernorConfigBuilder::default()
        .period(PLAN.period() / PLAN.count())
        .burst_size(PLAN.count())
        .key_extractor(key)
}

fn peer<K: KeyExtractor>(key: K) -> GovernorLayer<K, NoOpMiddleware, Body> {
    GovernorLayer::new(peer_plan(key).finish().unwrap())
}

fn peer_with_headers() -> GovernorLayer<ApiKey, StateInformationMiddleware, Body> {
    GovernorLayer::new(peer_plan(ApiKey).use_headers().finish().unwrap())
}

fn peer_for_everyone() -> GovernorLayer<GlobalKeyExtractor, NoOpMiddleware, Body> {
    let mut builder = roomy_peer_layer().key_extractor(GlobalKeyExtractor);
    GovernorLayer::new(builder.finish().unwrap())
}

fn by_api_key() -> Rule {
    Rule::new("api", PLAN, key::header(API_KEY.as_str()).unwrap())
}

fn ours<const N: usize>(rules: [Rule; N]) -> RateLimitLayer {
    RateLimitLayer::from_rules(rules).unwrap()
}

fn floor(has_headers: bool) -> Router {
    let key = Box::new(key::header(API_KEY.as_str()).unwrap());
    bare().layer(crate::floor::layer(PLAN, key, has_headers))
}

fn three_rules() -> Router {
    bare().layer(ours([
        by_api_key().path("/api/{*rest}"),
        Rule::new("address", PLAN, key::client_ip()),
        Rule::new("everyone", roomy(), key::global()),
    ]))
}

pub(crate) fn policies() {
    let daily = Quota::per_day(5_000);
    let plans = [PLAN, Quota::per_hour(5_000)].map(Tier::from);
    let by_plan = by_api_key().tier(move |request| {
        let last = request.headers.get(API_KEY)?.as_bytes().last()?;
        Some(plans[usize::from(last % 2)].clone())
    });
    let policies = [
        (
            "One rule, no headers",
            bare().layer(ours([by_api_key()]).headers(Headers::None)),
            bare().layer(peer(ApiKey)),
            1.2,
        ),
        (
            "One rule, with headers",
            bare().layer(ours([by_api_key()])),
            bare().layer(peer_with_headers()),
            0.8,
        ),
        (
            "A tier closure",
            bare().layer(ours([by_plan])),
            bare().layer(peer_with_headers()),
            0.8,
        ),
        (
            "Two quotas on a key",
            bare().layer(ours([by_api_key().quota(daily)])),
            bare().layer(peer_with_headers()).layer(peer(ApiKey)),
            0.6,
        ),
        (
            "Three rules: API key on a path, address, global",
            three_rules(),
            (bare().route_layer(peer_with_headers()))
                .layer(peer(PeerIpKeyExtractor))
                .layer(peer_for_everyone()),
            0.7,
        ),
        (
            "The floor, no headers",
            floor(false),
            bare().layer(peer(ApiKey)),
            1.2,
        ),
        (
            "The floor, with headers",
            floor(true),
            bare().layer(peer_with_headers()),
            0.8,
        ),
    ];
    let clients = Clients::new();
    for (name, ours, peer, most) in policies {
        // `with_state` builds the routes once, as `axum::serve` does.
        let mut apps = [ours, peer, bare()].map(|app| app.with_state(()));
        let [ours, peer, bare] = median_round(
            101,
            |contender| clients.visit(&mut apps[contender], 0).as_secs_f64() * 1e9 / CLIENTS as f64,
            |[ours, peer, bare]| (ours - bare) / (peer - bare),
        );
        let added = [ours - bare, peer - bare];
        row(
            &format!("Router: {name}"),
            added,
            "ns",
            Target::AtMost(most),
        );
    }
}

/// Both threads use the global key and, with a recorder, the same counters.
pub(crate) fn threads() {
    let clients = Clients::new();
    let recorder = PrometheusBuilder::new().build_recorder();
    let recorders: [(&str, &(dyn metrics::Recorder + Sync)); 2] = [
        ("no recorder", &metrics::NoopRecorder),
        ("Prometheus recorder", &recorder),
    ];
    for (name, recorder) in recorders {
        let app = three_rules().with_state(());
        let rate = |threads: usize| {
            const VISITS: usize = 5;
            let start = Barrier::new(threads);
            let run = |thread: usize| {
                let (mut app, first) = (app.clone(), thread * CLIENTS / threads);
                start.wait();
                metrics::with_local_recorder(recorder, || {
                    (0..VISITS).map(|_| clients.visit(&mut app, first)).sum()
                })
            };
            let slowest: Duration = thread::scope(|scope| {
                let all: Vec<_> = (0..threads)
                    .map(|thread| scope.spawn(move || run(thread)))
                    .collect();
                all.into_iter().map(|it| it.join().unwrap()).max().unwrap()
            });
            (threads * VISITS * CLIENTS) as f64 / slowest.as_secs_f64() / 1e3
        };
        row(
            &format!("Router: three rules on 2 threads, {name}; the peer is 1 thread"),
            interleaved(21, |contender| rate(2 - contender)),
            "k/s",
            Target::AtLeast(1.0),
        );
    }
}
