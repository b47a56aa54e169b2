//! Counts that outlast a change to the quotas beside them, in memory and in an app's own store.

use tokio::time::advance;
use tower_weir::{Clock, Key, MemoryStore, Quota, RateLimitLayer, Rule, key};

use crate::support::{
    algorithms,
    http::{app, passes},
    remote::{Health, Remote},
    secs,
};

crate::lasting_tests!(
    #[tokio::test]
    |layer| layer
);

mod in_an_own_store {
    use super::*;

    crate::lasting_tests!(
        #[tokio::test(start_paused = true)]
        |layer| layer.store("own", Remote::new(Health::Up))
    );
}

fn rule(quotas: &[Quota]) -> Rule {
    let first = Rule::new("plan", quotas[0], key::query("user").unwrap());
    quotas[1..].iter().copied().fold(first, Rule::quota)
}

/// How many of 20 requests pass under `after`, `pause` seconds after 10 were sent under `before`: in memory,
/// and in an own store.
async fn passes_after(before: &[Quota], pause: u64, after: &[Quota]) -> [usize; 2] {
    let mut passed = [0; 2];
    for (is_own, passed) in [false, true].into_iter().zip(&mut passed) {
        let layer = RateLimitLayer::from_rules([rule(before)]).unwrap();
        let memory = MemoryStore::builder().max_keys(1_000).clock(Clock::tokio());
        let layer = match is_own {
            true => layer.store("own", Remote::new(Health::Up)),
            false => layer.store("memory", memory.build().unwrap()),
        };
        let (handle, app) = (layer.handle(), app(layer));
        assert_eq!(passes(&app, 10, "/?user=a", &[]).await, 10);
        advance(secs(pause)).await;
        // In memory, new keys sweep away what is whole.
        for other in 0..50 {
            passes(&app, 1, &format!("/?user={other}"), &[]).await;
        }
        handle.replace_rules([rule(after)]).unwrap();
        *passed = passes(&app, 20, "/?user=a", &[]).await;
    }
    passed
}

#[tokio::test(start_paused = true)]
async fn a_quota_that_is_whole_does_not_take_the_count_of_one_that_is_removed() {
    let (day, hour) = (Quota::per_day(100), Quota::per_hour(360).burst(12));
    let slow = Quota::per_hour(720).burst(20);
    assert_eq!(
        passes_after(&[day.fixed_window(), slow], 60, &[slow]).await,
        [20; 2]
    );
    // With no count of its own, it is the day whose period has changed.
    assert_eq!(
        passes_after(&[day.fixed_window()], 10, &[hour]).await,
        [3; 2]
    );
}

#[cfg(feature = "calendar")]
#[tokio::test(start_paused = true)]
async fn a_calendar_window_that_has_ended_does_not_take_the_count_of_a_longer_one() {
    let day = Quota::per_day(12).resets_at(std::time::UNIX_EPOCH + secs(3_600));
    let month = Quota::per_month(100);
    assert_eq!(passes_after(&[month, day], 7_200, &[day]).await, [12; 2]);
}

#[tokio::test(start_paused = true)]
async fn a_count_is_found_behind_a_longer_quota_that_is_whole() {
    for hour in algorithms(Quota::per_hour(12)) {
        let quick = Quota::per_day(1_000_000);
        assert_eq!(
            passes_after(&[quick, hour], 60, &[hour]).await,
            [2; 2],
            "{hour}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn only_a_key_whose_quotas_have_changed_takes_a_second_call_and_only_once() {
    let (store, day) = (Remote::new(Health::Up), Quota::per_day(100));
    let layer = RateLimitLayer::from_rules([rule(&[Quota::per_hour(100), day])]).unwrap();
    let layer = layer.store("own", store.clone());
    let (handle, app) = (layer.handle(), app(layer));
    assert_eq!(
        (passes(&app, 5, "/?user=a", &[]).await, store.calls()),
        (5, 5)
    );
    handle
        .replace_rules([rule(&[Quota::per_hour(100)])])
        .unwrap();
    assert_eq!(
        (passes(&app, 5, "/?user=a", &[]).await, store.calls()),
        (5, 11)
    );
    assert_eq!(
        (passes(&app, 5, "/?user=b", &[]).await, store.calls()),
        (5, 16)
    );
    let usage = handle.usage("plan", Key::from("a")).await.unwrap();
    assert_eq!((usage[0].used(), store.calls()), (10, 17));
}
