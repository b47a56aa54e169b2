//! Which counts a key keeps when its quotas change, in memory and in an app's own store.

use tokio::time::advance;
use tower_weir::{Clock, Key, MemoryStore, Quota, RateLimitLayer, Rule, key};

use crate::{
    common::{ALICE, layer, per_user},
    support::{
        algorithms,
        http::{app, passes},
        remote::{Health, Remote},
        secs, yearly,
    },
};

crate::quota_change_tests!(
    #[tokio::test]
    |layer| layer
);
crate::store_tests!(#[tokio::test(start_paused = true)] |layer| layer; quota_changes: a_shorter_period_takes_over_only_what_would_count);

mod in_an_own_store {
    use super::*;

    crate::quota_change_tests!(
        #[tokio::test(start_paused = true)]
        |layer| layer.store("own", Remote::new(Health::Up))
    );
}

fn rule(quotas: &[Quota]) -> Rule {
    let first = Rule::new("plan", quotas[0], key::query("user").unwrap());
    quotas[1..].iter().copied().fold(first, Rule::quota)
}

/// Sends 10 requests under the quotas `before`, waits `pause` seconds, and sends 20 under `after`. Returns
/// how many of those pass in memory, and how many in an app's own store.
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
        // New keys make the memory store reclaim the counters that have refilled.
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
    // The hourly quota has no count yet, so it is treated as the daily one with a new period, and takes over
    // that count.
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

#[tokio::test(start_paused = true)]
async fn a_spell_under_a_shorter_period_does_not_refill_the_longer_quota() {
    const PRO: &[(&str, &str)] = &[("user", "alice"), ("pro", "1")];
    for long in algorithms(yearly(20)) {
        for short in algorithms(Quota::per_second(5)) {
            let rule = per_user("api", long)
                .tier(move |req| req.headers.contains_key("pro").then(|| short.into()));
            let layer = layer([rule]);
            let (handle, app) = (layer.handle(), app(layer));
            assert_eq!(passes(&app, 17, "/", ALICE).await, 17);
            for _ in 0..2 {
                passes(&app, 1, "/", PRO).await;
                tokio::time::sleep(secs(3)).await;
                assert_eq!(passes(&app, 9, "/", PRO).await, 5, "{long} to {short}");
                tokio::time::sleep(secs(3)).await;
            }
            assert_eq!(handle.peek("api", "alice").await.unwrap().remaining(), 3);
            assert_eq!(passes(&app, 9, "/", ALICE).await, 3, "{short} to {long}");

            passes(&app, 1, "/", PRO).await;
            handle.reset("api", "alice").await.unwrap();
            assert_eq!(passes(&app, 30, "/", ALICE).await, 20, "{long}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_quota_that_is_removed_and_put_back_keeps_its_count() {
    for quota in algorithms(yearly(20)) {
        let short = || per_user("api", Quota::per_second(50));
        let layer = layer([short().quota(quota)]);
        let (handle, app) = (layer.handle(), app(layer));
        assert_eq!(passes(&app, 17, "/", ALICE).await, 17);
        handle.replace_rules([short()]).unwrap();
        assert_eq!(passes(&app, 1, "/", ALICE).await, 1);
        tokio::time::sleep(secs(3)).await;
        assert_eq!(passes(&app, 2, "/", ALICE).await, 2);
        handle.replace_rules([short().quota(quota)]).unwrap();
        assert_eq!(passes(&app, 9, "/", ALICE).await, 3, "{quota}");
    }
}

#[tokio::test(start_paused = true)]
async fn adding_a_quota_refills_none_of_the_others() {
    for quota in algorithms(Quota::per_minute(10)) {
        let rule = || per_user("api", quota);
        let layer = layer([rule()]);
        let (handle, app) = (layer.handle(), app(layer));
        assert_eq!(passes(&app, 4, "/", ALICE).await, 4);
        handle
            .replace_rules([rule().quota(Quota::per_hour(100))])
            .unwrap();
        let standing = handle.peek("api", "alice").await.unwrap();
        assert_eq!((standing.limit(), standing.remaining()), (10, 6), "{quota}");
        assert_eq!(passes(&app, 4, "/", ALICE).await, 4);
        handle
            .replace_rules([rule()
                .quota(Quota::per_hour(100))
                .quota(Quota::per_day(500))
                .quota(Quota::per_second(50))])
            .unwrap();
        assert_eq!(passes(&app, 9, "/", ALICE).await, 2, "{quota}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_log_under_a_shorter_period_counts_only_what_falls_within_it() {
    let rule = || per_user("api", Quota::per_hour(5).sliding_log());
    let layer = layer([rule().quota(Quota::per_day(100).sliding_log())]);
    let (handle, app) = (layer.handle(), app(layer));
    for count in [5, 5, 2] {
        tokio::time::advance(secs(3_600)).await;
        assert_eq!(passes(&app, count, "/", ALICE).await, count);
    }
    handle.replace_rules([rule()]).unwrap();
    assert_eq!(passes(&app, 9, "/", ALICE).await, 3);
}
