//! The library's batches for Envoy's service, whose keys and quotas come with each call.

use tower_weir::{
    __sidecar::{Batch, Counters, Item},
    Handle, ManualClock, Quota, RateLimitLayer, Rule,
};

use crate::support::{algorithms, secs};

fn handle(clock: &ManualClock) -> Handle {
    RateLimitLayer::from_rules(Vec::<Rule>::new())
        .unwrap()
        .clock(clock.clone())
        .handle()
}

/// Whether each item is allowed, and what it has remaining.
async fn decide<const N: usize>(handle: &Handle, items: [Item; N]) -> Vec<(bool, u64)> {
    let batch = Batch::decide(handle, items, None).await.unwrap();
    assert_eq!(batch.is_allowed(), batch.refusal().is_none());
    (batch
        .answers()
        .map(|(decision, usage)| (decision.is_allowed(), usage.unwrap().remaining())))
    .collect()
}

#[tokio::test]
async fn under_every_algorithm_takes_are_all_or_none_and_can_be_cancelled() {
    for quota in algorithms(Quota::per_minute(4)) {
        let handle = handle(&ManualClock::new());
        let counters = Counters::new(&handle, "a").unwrap();
        let take = |key: &str, cost| counters.take(key, quota, cost);
        assert_eq!(
            decide(&handle, [take("x", 1), take("y", 1), take("x", 2)]).await,
            [(true, 1), (true, 3), (true, 1)]
        );
        assert_eq!(
            decide(&handle, [take("x", 2), take("y", 1)]).await,
            [(false, 1), (true, 3)]
        );
        Batch::decide(&handle, [take("x", 2), take("y", 1)], None)
            .await
            .unwrap()
            .cancel();
        Batch::decide(&handle, [take("x", 1), take("y", 3)], None)
            .await
            .unwrap()
            .cancel();
        assert_eq!(
            decide(&handle, [take("x", 0), take("y", 0)]).await,
            [(true, 1), (true, 3)],
            "{quota}"
        );
        assert_eq!(
            decide(&handle, [counters.spend("x", quota, 2)]).await,
            [(false, 0)]
        );
        assert_eq!(
            decide(&handle, [counters.refund("x", quota, 9)]).await,
            [(true, 4)],
            "{quota}"
        );
        assert_eq!(decide(&handle, []).await, []);
    }
}

#[tokio::test]
async fn a_look_is_refused_until_a_token_is_back() {
    let clock = ManualClock::new();
    let handle = handle(&clock);
    let (counters, quota) = (Counters::new(&handle, "a").unwrap(), Quota::per_minute(4));
    assert_eq!(
        decide(&handle, [counters.spend("x", quota, 4)]).await,
        [(true, 0)]
    );
    let look = Batch::decide(&handle, [counters.take("x", quota, 0)], None)
        .await
        .unwrap();
    assert_eq!(look.refusal().unwrap().headers()["retry-after"], "15");
    clock.advance(secs(15));
    assert_eq!(
        decide(&handle, [counters.take("x", quota, 0)]).await,
        [(true, 1)]
    );
}

#[tokio::test]
async fn one_counter_takes_one_kind_of_item_under_its_smallest_quota() {
    let handle = handle(&ManualClock::new());
    let (counters, [small, large]) = (
        Counters::new(&handle, "a").unwrap(),
        [3, 9].map(Quota::per_minute),
    );
    assert_eq!(
        decide(
            &handle,
            [counters.take(1, large, 1), counters.take(1, small, 1)]
        )
        .await,
        [(true, 1); 2]
    );
    assert!(
        Batch::decide(
            &handle,
            [counters.take(1, small, 1), counters.refund(1, small, 1)],
            None
        )
        .await
        .is_err()
    );
    assert!(Counters::new(&handle, "").is_err());
}
