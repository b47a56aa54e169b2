//! Threads that need several of the memory store's locks at once.

use std::thread;

use futures_util::FutureExt;
use tower::{BoxError, Layer, ServiceExt, service_fn};
use tower_weir::{Key, ManualClock, MemoryStore, Quota, RateLimitLayer, Rule};

/// Up to four quotas are decided in place, and more as whole states.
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
