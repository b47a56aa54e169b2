//! Rows of the table of ratios, and what both benchmarks set up alike.
#![allow(dead_code)]

use std::{
    convert::Infallible,
    future::{Ready, ready},
    net::SocketAddr,
    num::NonZeroU32,
    pin::pin,
    task::{Context, Poll, Waker},
    time::Duration,
};

use axum::{body::Body, extract::ConnectInfo};
use http::{Request, Response};
use tower::Service;
use tower_governor::{governor::GovernorConfigBuilder, key_extractor::PeerIpKeyExtractor};
use tower_weir::Quota;

/// What the ratio of our figure to the peer's should be.
#[derive(Clone, Copy)]
pub(crate) enum Target {
    AtLeast(f64),
    AtMost(f64),
}

pub(crate) fn header() {
    println!("\n| Work | Ours | Peer | Ratio | Target | Met |\n|---|---|---|---|---|---|");
}

pub(crate) fn row(work: &str, [ours, peer]: [f64; 2], unit: &str, target: Target) {
    let (ratio, digits) = (ours / peer, usize::from(ours < 100.0));
    let (target, met) = match target {
        Target::AtLeast(least) => (format!("≥ {least}"), ratio >= least),
        Target::AtMost(most) => (format!("≤ {most}"), ratio <= most),
    };
    let places = if ratio < 0.1 { 3 } else { 2 };
    println!(
        "| {work} | {ours:.digits$} {unit} | {peer:.digits$} {unit} | {ratio:.places$} | {target} | {} |",
        verdict(met)
    );
}

/// A row whose target is not a ratio.
pub(crate) fn bound(work: &str, ours: f64, peer: Option<f64>, unit: &str, most: f64) {
    let peer = peer.map_or_else(String::new, |peer| format!("{peer:.1} {unit}"));
    println!(
        "| {work} | {ours:.1} {unit} | {peer} | | ≤ {most} {unit} | {} |",
        verdict(ours <= most)
    );
}

pub(crate) fn verdict(met: bool) -> &'static str {
    if met { "yes" } else { "**no**" }
}

/// Measures the contenders in turns, and returns the round whose `ratio` is the median.
///
/// A shared machine's speed drifts, so only figures from the same round are compared.
pub(crate) fn median_round<const N: usize>(
    rounds: usize,
    mut measure: impl FnMut(usize) -> f64,
    ratio: impl Fn(&[f64; N]) -> f64,
) -> [f64; N] {
    let mut figures = vec![[0.0; N]; rounds];
    for (round, figures) in figures.iter_mut().enumerate() {
        for contender in (0..N).map(|turn| (round + turn) % N) {
            figures[contender] = measure(contender);
        }
    }
    figures.sort_by(|a, b| ratio(a).total_cmp(&ratio(b)));
    figures[rounds / 2]
}

/// [`median_round`] for us, contender 0, and one peer.
pub(crate) fn interleaved(rounds: usize, measure: impl FnMut(usize) -> f64) -> [f64; 2] {
    median_round(rounds, measure, |[ours, peer]| ours / peer)
}

/// Whether the command line asks for this part, by naming it or naming none.
pub(crate) fn wanted(part: &str) -> bool {
    let names: Vec<_> = std::env::args()
        .skip(1)
        .filter(|argument| !argument.starts_with("--"))
        .collect();
    names.is_empty() || names.iter().any(|name| name == part)
}

/// Large and slow to refill, so that every request is admitted and every key stays live.
const BURST: NonZeroU32 = NonZeroU32::new(1_000_000_000).unwrap();

pub(crate) fn roomy() -> Quota {
    Quota::per_minute(1).burst(BURST.get())
}

pub(crate) fn roomy_peer() -> governor::Quota {
    // governor counts nanoseconds in 64 bits, which holds no slower rate at this burst.
    governor::Quota::with_period(Duration::from_secs(10))
        .unwrap()
        .allow_burst(BURST)
}

pub(crate) fn roomy_peer_layer()
-> GovernorConfigBuilder<PeerIpKeyExtractor, governor::middleware::NoOpMiddleware> {
    let mut builder = GovernorConfigBuilder::default();
    builder
        .period(Duration::from_secs(10))
        .burst_size(BURST.get());
    builder
}

pub(crate) fn text_key(index: u64) -> String {
    format!(
        "{:032x}",
        u128::from(index).wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835)
    )
}

pub(crate) fn request() -> Request<Body> {
    Request::builder()
        .extension(ConnectInfo(SocketAddr::from(([192, 0, 2, 1], 4711))))
        .body(Body::empty())
        .unwrap()
}

/// Out of line, as a real handler is.
#[inline(never)]
pub(crate) fn handler(request: Request<Body>) -> Ready<Result<Response<Body>, Infallible>> {
    drop(std::hint::black_box(request));
    ready(Ok(Response::new(Body::empty())))
}

/// Calls a service that answers at once, and returns the status.
#[inline]
pub(crate) fn status<B>(
    service: &mut impl Service<Request<Body>, Response = Response<B>>,
    request: Request<Body>,
) -> u16 {
    let cx = &mut Context::from_waker(Waker::noop());
    assert!(service.poll_ready(cx).is_ready());
    match &pin!(service.call(request)).poll(cx) {
        Poll::Ready(Ok(response)) => std::hint::black_box(response).status().as_u16(),
        _ => panic!("the service did not answer at once"),
    }
}
