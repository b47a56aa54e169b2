//! The memory store's cap, and what it gives up.

use tower_weir::{Key, Limiter, ManualClock, MemoryStore, Quota, store::conformance};

use crate::support::{algorithms, ms, secs};

fn capped(quota: Quota, max_keys: usize) -> (Limiter, MemoryStore, ManualClock) {
    let clock = ManualClock::new();
    let store = MemoryStore::builder()
        .max_keys(max_keys)
        .clock(clock.clone())
        .build()
        .unwrap();
    (
        Limiter::with_store(quota, "test", store.clone()),
        store,
        clock,
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn the_memory_store_conforms() {
    conformance::run(MemoryStore::new()).await.unwrap();
}

#[test]
fn a_flood_neither_frees_a_limited_client_nor_locks_out_new_ones() {
    for count in [1, 5] {
        for quota in algorithms(Quota::per_day(count)) {
            let (limiter, store, clock) = capped(quota, 4_000);
            let _ = limiter.check_n("quiet", count.into());
            for flood in 0..30_000u32 {
                clock.advance(ms(1));
                assert!(limiter.check(flood).is_allowed(), "{quota}");
                if flood == 10_000 {
                    while limiter.check("loud").is_allowed() {}
                }
            }
            assert!(store.keys() <= 4_000, "{quota} holds {}", store.keys());
            assert!(!limiter.check("quiet").is_allowed(), "{quota}");
            assert!(!limiter.check("loud").is_allowed(), "{quota}");
        }
    }
}

#[test]
fn the_default_store_holds_a_million_keys_and_is_capped_beyond() {
    let store = MemoryStore::builder()
        .clock(ManualClock::new())
        .build()
        .unwrap();
    let limiter = Limiter::with_store(Quota::per_day(3), "test", store.clone());
    let _ = limiter.check_n("limited", 3);
    assert!((1..1_000_000u32).all(|key| limiter.check(key).is_allowed()));
    assert_eq!(store.keys(), 1_000_000);
    assert!((1_000_000..2_000_000u32).all(|key| limiter.check(key).is_allowed()));
    assert!(store.keys() <= 1_100_000);
    assert!(!limiter.check("limited").is_allowed());
}

#[test]
fn a_flood_under_one_rule_evicts_only_its_own_keys() {
    let (month, hour) = (Quota::per_day(1_000).fixed_window(), Quota::per_hour(5));
    for (plan, flood, customers) in [
        (month, hour, 500),
        (month, hour, 12_000),
        (month, hour, 15_500),
        (month, hour.sliding_log(), 12_000),
        (month.sliding_log(), hour.sliding_log(), 2_000),
    ] {
        let (plans, store, clock) = capped(plan, 20_000);
        let flood = Limiter::with_store(flood, "flood", store.clone());
        (0..customers).for_each(|key| _ = plans.check(key));
        for key in 0..100_000 {
            clock.advance(ms(1));
            let _ = flood.check_n(key, 3);
        }
        // What the flood has left behind also goes before any of those who come later.
        (customers..customers + 500).for_each(|key| _ = plans.check(key));
        let lost = (0..customers + 500).filter(|&key| plans.check_n(key, 0).remaining() != 999);
        assert_eq!(lost.count(), 0, "{customers} under {plan}");
        assert!(store.keys() <= 20_000);
    }
}

#[test]
fn a_rule_that_was_flooded_before_keeps_its_busy_keys_in_another_rules_flood() {
    let (first, store, _) = capped(Quota::per_day(5), 20_000);
    let second = Limiter::with_store(Quota::per_day(5), "second", store);
    (0..1_000).for_each(|key| _ = first.check_n(key, 5));
    for limiter in [&first, &second] {
        (1_000..200_000).for_each(|key| _ = limiter.check(key));
    }
    assert!((0..1_000).all(|key| !first.check(key).is_allowed()));
}

#[test]
fn keys_that_are_whole_again_are_reclaimed_without_a_chore() {
    for quota in algorithms(Quota::per_second(5)) {
        let (limiter, store, clock) = capped(quota, 100_000);
        for key in 0..20_000u32 {
            clock.advance(ms(100));
            let _ = limiter.check(key);
        }
        assert!(store.keys() < 1_000, "{quota} holds {}", store.keys());
    }
}

#[test]
fn sliding_logs_count_by_their_size() {
    let held = |entries: u32| {
        let (limiter, store, clock) = capped(Quota::per_day(1_000).sliding_log(), 10_000);
        for key in 0..1_000u32 {
            for _ in 0..entries {
                clock.advance(ms(1));
                let _ = limiter.check(key);
            }
        }
        store.keys()
    };
    assert_eq!(held(2), 1_000);
    // 640,000 bytes, at over 2,048 bytes a key.
    assert!((200..=312).contains(&held(128)));
}

#[test]
fn many_different_quotas_all_count_exactly() {
    let (limiter, _, _) = capped(Quota::per_day(1), 2_000);
    for round in 1..=2 {
        for count in 2..1_500 {
            assert_eq!(
                limiter
                    .with_quota(Quota::per_day(count))
                    .check(count)
                    .remaining(),
                u64::from(count) - round
            );
        }
    }
}

#[test]
fn long_keys_that_differ_in_one_byte_are_different() {
    let (limiter, _, clock) = capped(Quota::per_second(1), 1_000);
    let key = |last: char| Key::from(format!("{}{last}", "k".repeat(100_000)));
    assert_eq!(
        ['a', 'b', 'a'].map(|last| limiter.check(key(last)).is_allowed()),
        [true, true, false]
    );
    clock.advance(secs(1));
    assert!(limiter.check(key('a')).is_allowed());
}

#[test]
fn an_absurd_cap_is_an_error_that_names_the_value_and_the_fix() {
    for max_keys in [0, usize::MAX] {
        let error = MemoryStore::builder()
            .max_keys(max_keys)
            .build()
            .unwrap_err()
            .to_string();
        assert!(
            error.contains(&max_keys.to_string()) && error.contains("use 16 to"),
            "{error}"
        );
    }
}

#[test]
fn a_log_larger_than_the_budget_still_limits_and_is_reported() {
    let logs = crate::support::logs::Logs::capture();
    let (limiter, _, clock) = capped(Quota::per_hour(5_000).sliding_log(), 1_000);
    let admits = |_: &u32| {
        clock.advance(ms(1));
        limiter.check("key").is_allowed()
    };
    assert_eq!((0..30_000).filter(admits).count(), 5_000);
    assert_eq!(logs.count("raise `max_keys`"), 1);
}
