//! Counts stay exact when threads race on the memory store.

use std::{sync::Barrier, thread, time::Duration};

use futures_util::FutureExt;
use tower::{BoxError, Layer, ServiceExt, service_fn};
use tower_weir::{Key, Limiter, ManualClock, MemoryStore, Quota, RateLimitLayer, Rule};

use crate::{
    algorithms::{admitted, limiter},
    support::algorithms,
};

/// The memory store has one code path for up to four quotas and another for more. This covers both.
#[test]
fn threads_under_several_rules_admit_exactly_the_smallest_capacity() {
    for keys in 2..=5 {
        let rule = |index: usize| {
            let quota = Quota::per_hour(2_000 + index as u32);
            Rule::for_service(index.to_string(), quota, move |first: &usize| {
                Some(Key::from((first + index) % keys))
            })
        };
        // Two layers on the same counters, which take their locks in opposite orders.
        let store = MemoryStore::builder()
            .clock(ManualClock::new())
            .build()
            .unwrap();
        let forwards: Vec<_> = (0..keys).map(rule).collect();
        let backwards = forwards.iter().rev().cloned().collect();
        let services = [forwards, backwards].map(|rules| {
            (RateLimitLayer::from_rules(rules)
                .unwrap()
                .store("test", store.clone()))
            .layer(service_fn(|_: usize| async { Ok::<_, BoxError>(()) }))
        });
        let run = |thread: usize| {
            let call = |_: &u32| {
                let result = services[thread / keys]
                    .clone()
                    .oneshot(thread % keys)
                    .now_or_never();
                result.unwrap().is_ok()
            };
            (0..1_500).filter(call).count()
        };
        let admitted: usize = thread::scope(|scope| {
            let threads: Vec<_> = (0..2 * keys)
                .map(|thread| scope.spawn(move || run(thread)))
                .collect();
            threads.into_iter().map(|it| it.join().unwrap()).sum()
        });
        assert_eq!(admitted, 2_000 * keys);
    }
}

#[test]
fn eight_threads_on_one_key_admit_exactly_the_capacity() {
    for quota in algorithms(Quota::per_minute(1_000)) {
        let (limiter, start) = (limiter(quota).0, Barrier::new(8));
        let total: usize = thread::scope(|scope| {
            let run = || {
                start.wait();
                admitted(&limiter, 500)
            };
            [(); 8]
                .map(|()| scope.spawn(run))
                .into_iter()
                .map(|thread| thread.join().unwrap())
                .sum()
        });
        assert_eq!(total, 1_000, "{quota}");
    }
}

#[test]
fn threads_that_race_a_moving_clock_create_no_token_and_lose_none() {
    for quota in [
        Quota::per_second(100),
        Quota::per_second(100).fixed_window(),
        Quota::per_second(100).sliding_log(),
    ] {
        let (limiter, clock) = limiter(quota);
        let roomy = Limiter::with_clock(Quota::per_hour(1_000_000).fixed_window(), clock.clone());
        let total: usize = thread::scope(|scope| {
            let run = || {
                let step = |_| {
                    clock.advance(Duration::from_micros(250));
                    assert!(
                        roomy.check("key").is_allowed(),
                        "a stale reading must not look like a booked slot"
                    );
                    admitted(&limiter, 1)
                };
                (0..4_999).map(step).sum::<usize>()
            };
            [(); 4]
                .map(|()| scope.spawn(run))
                .into_iter()
                .map(|thread| thread.join().unwrap())
                .sum()
        });
        let most = if quota == Quota::per_second(100) {
            599
        } else {
            500
        };
        assert!(
            (most - 1..=most).contains(&total),
            "{quota} admitted {total}"
        );
    }
}
