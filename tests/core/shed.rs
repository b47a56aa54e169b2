//! Shedding by priority.

use futures_util::future::join_all;
use tower_weir::{Overload, Priority, Quota, RateLimitLayer, key};

use crate::{
    algorithms::limiter,
    support::{
        algorithms,
        http::{app, call, passes},
        ms, secs,
    },
};

const PRIORITIES: [Priority; 4] = [
    Priority::Low,
    Priority::Normal,
    Priority::High,
    Priority::Critical,
];

fn shedding(quota: Quota, overload: Overload) -> axum::Router {
    let priority = |request: &http::request::Parts| {
        PRIORITIES[request.uri.path()[1..].parse::<usize>().unwrap()]
    };
    app(RateLimitLayer::new(quota, key::global())
        .overload(overload)
        .priority(priority))
}

#[tokio::test(start_paused = true)]
async fn each_priority_leaves_its_reserve_on_every_algorithm() {
    for quota in algorithms(Quota::per_minute(100)) {
        let app = shedding(quota, Overload::shed());
        for (path, share) in [("/0", 50), ("/1", 25), ("/2", 15), ("/3", 10)] {
            assert_eq!(passes(&app, 60, path, &[]).await, share, "{quota} {path}");
        }
        let shed = call(&app, "/0", &[]).await;
        assert_eq!(shed.status, 503);
        assert!(shed.header("retry-after").parse::<u32>().unwrap() > 0);
        assert_eq!(
            shed.json()["type"],
            "https://iana.org/assignments/http-problem-types#temporary-reduced-capacity"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn reserves_are_configurable() {
    let app = shedding(
        Quota::per_minute(100),
        Overload::shed().reserve(Priority::Low, 90).unwrap(),
    );
    assert_eq!(passes(&app, 60, "/0", &[]).await, 10);
    assert!(
        Overload::shed()
            .reserve(Priority::Low, 101)
            .unwrap_err()
            .to_string()
            .contains("101%")
    );
}

#[test]
fn any_priority_passes_an_idle_limiter() {
    let everything = Overload::shed().reserve(Priority::Low, 100).unwrap();
    for count in [1, 2, 10] {
        for quota in algorithms(Quota::per_second(count)) {
            for priority in PRIORITIES {
                assert!(
                    limiter(quota)
                        .0
                        .decide("key", count.into(), everything, priority)
                        .is_allowed(),
                    "{quota}"
                );
            }
        }
    }
}

#[test]
fn at_three_times_overload_critical_is_never_refused_and_the_limit_is_used() {
    let (limiter, clock) = limiter(Quota::per_second(100));
    let mut random = fastrand::Rng::with_seed(1);
    let (mut offered, mut admitted) = ([0u32; 4], [0u32; 4]);
    // 300 a second for 100 seconds: 50 critical, and the rest low or normal.
    for _ in 0..30_000 {
        clock.advance(secs(1) / 300);
        let class = if random.u32(..6) == 0 {
            3
        } else {
            random.usize(..2)
        };
        offered[class] += 1;
        admitted[class] += u32::from(
            limiter
                .decide("key", 1, Overload::shed(), PRIORITIES[class])
                .is_allowed(),
        );
    }
    assert_eq!(admitted[3], offered[3]);
    assert!(
        admitted[0] * 20 < admitted[1],
        "low goes before normal: {admitted:?}"
    );
    assert!(
        (9_500..=10_100).contains(&admitted.iter().sum::<u32>()),
        "{admitted:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn with_delay_a_lower_priority_waits_less_on_every_algorithm() {
    for quota in algorithms(Quota::per_second(1)) {
        let app = shedding(quota, Overload::shed().max_wait(ms(1_500)));
        let replies = join_all(["/0", "/0", "/3", "/3"].map(|path| call(&app, path, &[]))).await;
        assert_eq!(
            replies.iter().map(|reply| reply.status).collect::<Vec<_>>(),
            [200, 503, 200, 503],
            "{quota}"
        );
    }
}
