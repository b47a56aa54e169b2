//! What a request allocates. This is a binary of its own, because counting replaces the allocator.

use std::{convert::Infallible, future::ready, net::SocketAddr, time::Duration};

use futures_util::FutureExt;
use http::{Request, Response};
use tower::{Layer, Service, service_fn};
use tower_weir::{
    Headers, InFlight, ManualClock, Overload, Quota, RateLimitLayer, Rule, Tier, TierTable, key,
};

const QUOTAS: [Quota; 4] = [
    Quota::per_second(100),
    Quota::per_minute(100).fixed_window(),
    Quota::per_hour(100).sliding_window(),
    Quota::per_day(100).gcra(50),
];

fn by_token(name: &str) -> Rule {
    Rule::new(name, QUOTAS[0], key::bearer_token())
}

/// The allocations of a client's second request. Its first makes room in the store.
fn allocations(rules: Vec<Rule>) -> u64 {
    let layer = RateLimitLayer::from_rules(rules).unwrap();
    let layer = layer.headers(Headers::None).clock(ManualClock::new());
    let mut service = layer.layer(service_fn(|_| {
        ready(Ok::<_, Infallible>(Response::new(())))
    }));
    let mut count = || {
        let request = Request::get("/api/items/42")
            .header("authorization", "Bearer 0123456789abcdef0123456789abcdef")
            .extension(SocketAddr::from(([192, 0, 2, 1], 4711)))
            .body(())
            .unwrap();
        let call = || {
            let response = service.call(request).now_or_never();
            assert_eq!(response.unwrap().unwrap().status(), 200);
        };
        allocation_counter::measure(call).count_total
    };
    count();
    count()
}

#[test]
fn a_request_that_goes_at_once_under_four_quotas_allocates_nothing() {
    let (tier, table) = (Tier::new(QUOTAS).unwrap(), TierTable::new());
    table.replace([("0123456789abcdef0123456789abcdef", tier.clone())]);
    let with_four_quotas = |rule| QUOTAS[1..].iter().copied().fold(rule, Rule::quota);
    let policies = [
        vec![by_token("one")],
        vec![with_four_quotas(by_token("quotas"))],
        vec![Rule::new("fair", QUOTAS[0], key::global()).fair_by(key::bearer_token())],
        vec![by_token("table").tier_table(&table)],
        vec![by_token("closure").tier(move |_| Some(tier.clone()))],
        vec![
            by_token("shadow").shadow(),
            (by_token("path").path("/api/{*rest}"))
                .overload(Overload::delay(Duration::from_secs(1))),
            Rule::new("address", QUOTAS[1], key::client_ip()).block_for(Duration::from_secs(1)),
            Rule::new("everyone", QUOTAS[2], key::global()).overload(Overload::shed()),
        ],
    ];
    for rules in policies {
        assert_eq!(allocations(rules.clone()), 0, "{rules:?}");
    }
}

#[test]
fn tenants_that_are_invented_without_end_take_bounded_memory() {
    let tenant =
        |request: &http::request::Parts| request.extensions.get::<u64>().map(|&it| it.into());
    let rules = [
        Rule::new("quota", QUOTAS[0], key::global()).fair_by(tenant),
        Rule::in_flight("cap", InFlight::max(10), key::global()).fair_by(tenant),
    ];
    let layer = RateLimitLayer::from_rules(rules).unwrap();
    let mut service = layer.clock(ManualClock::new()).layer(service_fn(|_| {
        ready(Ok::<_, Infallible>(Response::new(())))
    }));
    let mut kept_after = |tenants: std::ops::Range<u64>| {
        let send = |tenant| {
            let request = Request::builder().extension(tenant).body(()).unwrap();
            assert!(service.call(request).now_or_never().is_some());
        };
        allocation_counter::measure(|| tenants.for_each(send)).bytes_current
    };
    let (first, more) = (kept_after(0..60_000), kept_after(60_000..150_000));
    assert!(first < 10 << 20 && more <= 0, "{first} and {more} bytes");
}
