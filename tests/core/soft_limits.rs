//! Soft limits, which count past their quota, and counts too large for 32 bits.

use tower_weir::{InFlight, OnFailure, Overload, Priority, Quota, RateLimitLayer, Rule, Tier, key};

use crate::{
    common::layer_on_tokio_time,
    support::{
        http::{app, call, passes},
        ms,
        remote::{Health, Remote},
        secs, yearly,
    },
};

crate::budget_tests!(
    #[tokio::test]
    |layer| layer
);

#[tokio::test(start_paused = true)]
async fn a_soft_limit_never_hides_a_real_one() {
    let soft = || Rule::new("soft", yearly(2), key::global()).overload(Overload::allow());
    let real = || Rule::new("real", yearly(5), key::global());
    let apps = [
        app(layer_on_tokio_time([soft(), real()])),
        app(layer_on_tokio_time([soft()])).layer(layer_on_tokio_time([real()])),
        app(layer_on_tokio_time([real()])).layer(layer_on_tokio_time([soft()])),
    ];
    for app in apps {
        for (status, remaining) in [
            (200, "4"),
            (200, "3"),
            (200, "2"),
            (200, "1"),
            (200, "0"),
            (429, "0"),
        ] {
            let reply = call(&app, "/", &[]).await;
            let seen = (
                reply.status,
                reply.header("x-ratelimit-limit"),
                reply.header("x-ratelimit-remaining"),
            );
            assert_eq!(seen, (status, "5".into(), remaining.into()));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_soft_limit_refuses_nothing_even_when_the_store_fails_closed() {
    let soft = layer_on_tokio_time([Rule::new("soft", yearly(2), key::global())])
        .overload(Overload::allow());
    let closed = soft
        .store("test", Remote::new(Health::Down))
        .on_failure(OnFailure::closed());
    assert_eq!(passes(&app(closed), 9, "/", &[]).await, 9);
}

#[test]
fn a_soft_log_stays_small_and_nearly_exact() {
    let clock = tower_weir::ManualClock::new();
    let limiter = tower_weir::Limiter::with_clock(Quota::per_hour(10).sliding_log(), clock.clone());
    let memory = allocation_counter::measure(|| {
        for _ in 0..100_000 {
            clock.advance(ms(100));
            assert!(
                limiter
                    .decide("key", 1, Overload::allow(), Priority::Normal)
                    .is_allowed()
            );
        }
    });
    assert!(memory.bytes_max < 200_000, "{memory:?}");
    clock.advance(secs(3_605));
    assert_eq!(limiter.check_n("key", 0).remaining(), 10);
}

#[test]
fn what_cannot_be_soft_or_large_is_refused_with_the_reason() {
    let rule = |quota| Rule::new("rule", quota, key::global());
    let large = yearly(0).fixed_window().with_count(1 << 32).unwrap();
    for (rule, why) in [
        (
            rule(yearly(9))
                .block_for(secs(9))
                .overload(Overload::allow()),
            "refuses nothing",
        ),
        (
            Rule::in_flight("cap", InFlight::max(9), key::global()).overload(Overload::allow()),
            "refuses nothing",
        ),
        (rule(large.burst(9)), "needs a fixed window"),
        (rule(large.sliding_log()), "needs a fixed window"),
    ] {
        let error = RateLimitLayer::from_rules([rule]).unwrap_err().to_string();
        assert!(error.contains(why), "{error}");
    }
    assert!(Tier::new([large.sliding_window()]).is_err() && yearly(1).with_count(5).is_err());
    assert!(large.with_count(1_000_000_000_000_001).is_err());
    assert_eq!((large.count(), large.capacity()), (u32::MAX, 1 << 32));
}
