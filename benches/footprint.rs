//! Heap use, counted by the allocator. That slows allocation, so nothing is timed here.

mod table;

use std::{
    net::{IpAddr, Ipv4Addr},
    task::{Context, Waker},
    time::Duration,
};

use allocation_counter::measure;
use governor::RateLimiter;
use table::{
    Target, bound, handler, request, roomy, roomy_peer, roomy_peer_layer, status, text_key, wanted,
};
use tower::{Layer, Service, service_fn};
use tower_governor::GovernorLayer;
use tower_weir::{Headers, Key, Limiter, Overload, Quota, RateLimitLayer, key};

/// The bytes that what `build` returns keeps on the heap.
fn kept<T>(build: impl FnOnce() -> T) -> f64 {
    let mut value = None;
    measure(|| value = Some(build())).bytes_current as f64
}

fn ours<K: Into<Key>>(count: u64, key: impl Fn(u64) -> K) -> f64 {
    kept(|| {
        let limiter = Limiter::new(Quota::per_day(100));
        assert!((0..count).all(|index| limiter.check(key(index)).is_allowed()));
        limiter
    })
}

fn per_key<K: Into<Key> + Clone + Eq + std::hash::Hash>(kind: &str, key: impl Fn(u64) -> K) {
    let peer = kept(|| {
        let limiter = RateLimiter::keyed(roomy_peer());
        assert!((0..1_000_000).all(|index| limiter.check_key(&key(index)).is_ok()));
        limiter
    });
    bound(
        &format!("Memory per {kind} key, at 1,000,000"),
        ours(1_000_000, key) / 1e6,
        Some(peer / 1e6),
        "B",
        32.0,
    );
}

fn allocations<B>(
    mut service: impl Service<http::Request<axum::body::Body>, Response = http::Response<B>>,
) -> f64 {
    status(&mut service, request());
    let request = request();
    measure(|| assert_eq!(status(&mut service, request), 200)).count_total as f64
}

fn per_waiter() -> f64 {
    let layer = RateLimitLayer::new(Quota::per_second(1), key::global())
        .overload(Overload::delay(Duration::from_secs(86_400)));
    let mut service = layer.layer(service_fn(handler));
    status(&mut service, request());
    // The requests are the caller's, so they are made beforehand and their size is left out.
    let mut requests: Vec<_> = (0..10_000).map(|_| request()).collect();
    let wait = |request| {
        let mut future = Box::pin(service.call(request));
        assert!(
            future
                .as_mut()
                .poll(&mut Context::from_waker(Waker::noop()))
                .is_pending()
        );
        future
    };
    kept(|| requests.drain(..).map(wait).collect::<Vec<_>>()) / 10_000.0
        - size_of::<http::Request<axum::body::Body>>() as f64
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    table::header();
    if wanted("scale") {
        per_key("address", |index| {
            IpAddr::from(Ipv4Addr::from_bits(index as u32))
        });
        per_key("text", text_key);
        let layer = kept(|| {
            let mut service =
                RateLimitLayer::new(roomy(), |request| Some(request.uri.path().into()))
                    .layer(service_fn(handler));
            for path in 0..10 {
                status(
                    &mut service,
                    http::Request::get(format!("/{path}"))
                        .body(Default::default())
                        .unwrap(),
                );
            }
            service
        });
        bound(
            "Memory of a layer with 10 keys",
            layer / 1_024.0,
            None,
            "KiB",
            64.0,
        );
        let sizes = [10_000_000, 1_000_000].map(|count| ours(count, |index| index) / 1e6);
        table::row(
            "Memory after 10,000,000 keys; the peer is 1,000,000",
            sizes,
            "MB",
            Target::AtMost(1.1),
        );
    }
    if wanted("layer") {
        let ours = |headers| {
            allocations(
                RateLimitLayer::new(roomy(), key::client_ip())
                    .headers(headers)
                    .layer(service_fn(handler)),
            )
        };
        let plain = allocations(
            GovernorLayer::new(roomy_peer_layer().finish().unwrap()).layer(service_fn(handler)),
        );
        let with_headers = allocations(
            GovernorLayer::new(roomy_peer_layer().use_headers().finish().unwrap())
                .layer(service_fn(handler)),
        );
        bound(
            "Allocations by the layer, no headers",
            ours(Headers::None),
            Some(plain),
            "",
            0.0,
        );
        bound(
            "Allocations by the layer, with headers",
            ours(Headers::XRateLimit),
            Some(with_headers),
            "",
            with_headers,
        );
    }
    if wanted("waiters") {
        bound(
            "Memory per waiter, at 10,000",
            per_waiter(),
            None,
            "B",
            1_024.0,
        );
    }
}
