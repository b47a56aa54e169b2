//! Set-ups that work, but not as their author is likely to have meant.

use std::sync::Arc;

use axum::{Extension, Router};
use tower_weir::{
    Limiter, MemoryStore, Overload, Quota, RateLimitLayer, Rule, TierTable,
    key::{self, ClientIp},
    store::Store,
};

use crate::support::{
    http::{app, from_peer, request, send},
    logs::Logs,
    yearly,
};

#[tokio::test]
async fn clients_behind_a_proxy_that_is_not_trusted_share_a_key_and_one_line_says_why() {
    let elsewhere = ClientIp::new().trusted_proxies(["10.0.0.0/8"]).unwrap();
    for (client_ip, proxy, warnings) in [
        (ClientIp::new(), "10.0.0.1", 1),
        (elsewhere.clone(), "10.0.0.1", 0),
        (elsewhere, "172.16.0.1", 1),
    ] {
        let (logs, app) = (
            Logs::capture(),
            app(RateLimitLayer::new(yearly(1), client_ip.key())),
        );
        send(&app, from_peer("192.0.2.9", request("/", &[]))).await;
        assert_eq!(logs.text(), "");
        let mut admitted = 0;
        for client in ["192.0.2.1", "192.0.2.2", "192.0.2.3"] {
            let forwarded = from_peer(proxy, request("/", &[("x-forwarded-for", client)]));
            admitted += usize::from(send(&app, forwarded).await.status == 200);
        }
        assert_eq!(
            (logs.count("`trusted_proxies`"), admitted),
            (warnings, 3 - 2 * warnings)
        );
        assert!(!logs.text().contains("192.0.2"));
    }
}

#[test]
fn layers_that_share_a_counter_under_different_quotas_are_told_to_take_a_namespace_each() {
    let memory = MemoryStore::new();
    let behind_arc: Arc<dyn Store> = Arc::new(memory.clone());
    let layer = |count| RateLimitLayer::new(yearly(count), key::global());
    let logs = Logs::capture();

    let first = layer(1)
        .store("api", memory.clone())
        .overload(Overload::shed());
    drop(first.clone().store("api", memory.clone()));
    drop(layer(1).store("api", memory.clone()));
    drop(layer(2).store("other", memory.clone()));
    drop(layer(2).store("api", MemoryStore::new()));
    let renamed = RateLimitLayer::from_rules([Rule::new("b", yearly(2), key::global())]);
    drop(renamed.unwrap().store("api", memory.clone()));
    assert_eq!(logs.text(), "");

    drop(layer(2).store("api", behind_arc));
    assert_eq!(logs.count("Give each layer a namespace of its own"), 1);
    drop(first);
    drop(layer(3).store("api", memory));
    assert_eq!(logs.text().lines().count(), 1);
}

#[test]
fn a_burst_that_a_later_algorithm_drops_is_reported_once_at_set_up() {
    let (rate, lost) = (
        Quota::per_second(5),
        Quota::per_second(5).burst(20).sliding_window(),
    );
    assert_eq!(lost, rate.sliding_window());
    let set_ups: [fn(Quota); 4] = [
        |quota| drop(RateLimitLayer::new(quota, key::global()).store("a", MemoryStore::new())),
        |quota| {
            drop(RateLimitLayer::from_rules([Rule::new(
                "a",
                quota,
                key::global(),
            )]))
        },
        |quota| drop(Limiter::new(quota)),
        |quota| TierTable::new().replace([("a", quota), ("b", quota)]),
    ];
    for set_up in set_ups {
        for (quota, warnings) in [
            (lost, 1),
            (rate.fixed_window().burst(20), 1),
            (rate.sliding_window(), 0),
            (rate.burst(20).gcra(20), 0),
        ] {
            let logs = Logs::capture();
            set_up(quota);
            assert_eq!(logs.count("given a burst"), warnings, "{quota}");
        }
    }
}

#[tokio::test]
async fn a_trusted_proxy_that_sends_only_another_header_gets_one_warning_with_the_setting() {
    let client_ip = ClientIp::new().trusted_proxies(["10.0.0.0/8"]).unwrap();
    let (logs, app) = (
        Logs::capture(),
        app(RateLimitLayer::new(yearly(9), client_ip.key())),
    );
    let (real, forwarded) = (("x-real-ip", "192.0.2.1"), ("x-forwarded-for", "192.0.2.1"));
    for (headers, warnings) in [
        (&[][..], 0),
        (&[real, forwarded], 0),
        (&[real], 1),
        (&[real], 1),
    ] {
        send(&app, from_peer("10.0.0.1", request("/", headers))).await;
        assert_eq!(logs.count("`forwarded_header`"), warnings);
    }
    assert!(
        logs.text()
            .contains("the header x-real-ip, but not x-forwarded-for")
    );
}

#[tokio::test]
async fn the_warning_for_a_missing_key_names_its_real_cause() {
    let grpc = &[("content-type", "application/grpc")][..];
    let by_user = || RateLimitLayer::new(yearly(9), key::extension::<u64>());
    let by_token = || RateLimitLayer::new(yearly(9), key::bearer_token());
    let by_address = || RateLimitLayer::new(yearly(9), key::client_ip());
    let causes = [
        "no extension `u64`",
        "lacks the header",
        "TcpConnectInfo",
        "with_connect_info",
    ];
    for (layer, headers, cause) in [
        (by_user(), &[][..], 0),
        (by_user(), grpc, 0),
        (by_token(), &[], 1),
        (by_token(), grpc, 1),
        (by_address(), grpc, 2),
        (by_address(), &[], 3),
    ] {
        // The extension is added inside the limit, which is too late.
        let inner = Router::new().fallback(async || "").layer(Extension(7u64));
        let logs = Logs::capture();
        send(&inner.layer(layer), request("/", headers)).await;
        let named = causes.map(|it| logs.count(it));
        assert_eq!(
            named,
            std::array::from_fn(|at| usize::from(at == cause)),
            "{}",
            logs.text()
        );
    }
}
