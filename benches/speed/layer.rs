//! The time that the layer adds to a service that does nothing, beside tower_governor.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Instant,
};

use axum::body::Body;
use http::{Request, Response};
use tower::{Layer, Service, service_fn};
use tower_governor::GovernorLayer;
use tower_weir::{Headers, Quota, RateLimitLayer, Rule, key};

use crate::table::{
    Target, handler, interleaved, median_round, request, roomy, roomy_peer_layer, row, status,
};

/// Nanoseconds a call. Requests are made beforehand, in batches that stay in the cache.
fn time<B>(
    service: &mut impl Service<Request<Body>, Response = Response<B>>,
    path: &'static str,
    expected: Option<u16>,
) -> f64 {
    let mut requests = Vec::new();
    let mut batch = || {
        requests.extend((0..100).map(|_| request()));
        requests
            .iter_mut()
            .for_each(|request| *request.uri_mut() = http::Uri::from_static(path));
        let start = Instant::now();
        requests
            .drain(..)
            .map(|request| status(service, request))
            .for_each(|status| assert_eq!(status, expected.unwrap_or(status)));
        start.elapsed().as_secs_f64()
    };
    (0..100).map(|_| batch()).sum::<f64>() * 1e9 / 10_000.0
}

fn added<A, B>(
    mut ours: impl Service<Request<Body>, Response = Response<A>>,
    mut peer: impl Service<Request<Body>, Response = Response<B>>,
    expected: u16,
) -> [f64; 2] {
    const PATH: &str = "/api/r7/items/42";
    status(&mut ours, request());
    status(&mut peer, request());
    let [ours, peer, bare] = median_round(
        if expected == 200 { 101 } else { 11 },
        |contender| match contender {
            0 => time(&mut ours, PATH, Some(expected)),
            1 => time(&mut peer, PATH, Some(expected)),
            _ => time(&mut service_fn(handler), PATH, Some(200)),
        },
        |[ours, peer, bare]| (ours - bare) / (peer - bare),
    );
    [ours - bare, peer - bare]
}

pub(crate) fn run() {
    let inner = service_fn(handler);
    let ours = |quota, headers| {
        RateLimitLayer::new(quota, key::client_ip())
            .headers(headers)
            .layer(inner)
    };

    let peer = GovernorLayer::new(roomy_peer_layer().finish().unwrap()).layer(inner);
    row(
        "Layer, admitted, no headers",
        added(ours(roomy(), Headers::None), peer, 200),
        "ns",
        Target::AtMost(0.6),
    );

    let peer = GovernorLayer::new(roomy_peer_layer().use_headers().finish().unwrap()).layer(inner);
    row(
        "Layer, admitted, with headers",
        added(ours(roomy(), Headers::XRateLimit), peer, 200),
        "ns",
        Target::AtMost(0.7),
    );

    let peer = GovernorLayer::new(
        roomy_peer_layer()
            .per_second(3_600)
            .burst_size(1)
            .use_headers()
            .finish()
            .unwrap(),
    )
    .layer(inner);
    row(
        "Layer, refused",
        added(ours(Quota::per_hour(1), Headers::XRateLimit), peer, 429),
        "ns",
        Target::AtMost(0.15),
    );

    let table = |rules| {
        let rule = |index| {
            Rule::new(format!("r{index}"), roomy(), key::client_ip())
                .path(format!("/api/r{index}/items/{{id}}"))
        };
        RateLimitLayer::from_rules((0..rules).map(rule))
            .unwrap()
            .layer(inner)
    };
    row(
        "Layer with 1,000 path rules; the peer has 10",
        added(table(1_000), table(10), 200),
        "ns",
        Target::AtMost(1.1),
    );
}

/// A whole call of the layer. The tenants take turns.
pub(crate) fn fairness() {
    for (tenants, quota, outcome) in [
        (2, roomy(), "admitted"),
        (1_000, roomy(), "admitted"),
        (1_000_000, roomy(), "admitted"),
        (1_000, Quota::per_second(1_000), "overloaded"),
    ] {
        let next = Arc::new(AtomicU64::new(0));
        let tenant = move |_: &_| Some((next.fetch_add(1, Ordering::Relaxed) % tenants).into());
        let plain = Rule::new("shared", quota, key::global());
        let mut services = [plain.clone().fair_by(tenant), plain].map(|rule| {
            let layer = RateLimitLayer::from_rules([rule]).unwrap();
            layer.headers(Headers::None).layer(service_fn(handler))
        });
        let figures = interleaved(101, |contender| time(&mut services[contender], "/", None));
        let work = format!("Layer, fair among {tenants} tenants, {outcome}; the peer is not fair");
        row(&work, figures, "ns", Target::AtMost(2.0));
    }
}
