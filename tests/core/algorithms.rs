//! The exact counts of each algorithm, on a controlled clock.

use std::time::Duration;

use tower_weir::{Limiter, ManualClock, Quota};

use crate::support::{MICRO, algorithms, ms, secs, yearly};

pub(crate) fn limiter(quota: Quota) -> (Limiter, ManualClock) {
    let clock = ManualClock::new();
    (Limiter::with_clock(quota, clock.clone()), clock)
}

pub(crate) fn admitted(limiter: &Limiter, tries: usize) -> usize {
    (0..tries)
        .filter(|_| limiter.check("key").is_allowed())
        .count()
}

#[test]
fn exactly_the_burst_passes_fresh_and_after_a_long_idle() {
    for quota in algorithms(Quota::per_second(5)) {
        let (limiter, clock) = limiter(quota);
        assert_eq!(admitted(&limiter, 20), 5, "{quota}");
        clock.advance(secs(86_400 * 400));
        assert_eq!(admitted(&limiter, 20), 5, "{quota}");
    }
}

#[test]
fn three_tokens_are_back_after_exactly_one_second() {
    let (limiter, clock) = limiter(Quota::per_second(3));
    assert_eq!(limiter.check_n("key", 3).reset_after(), secs(1));
    clock.advance(secs(1) - MICRO);
    assert_eq!(limiter.check_n("key", 0).remaining(), 2);
    clock.advance(MICRO);
    assert_eq!(admitted(&limiter, 5), 3);
}

#[test]
fn the_sliding_counter_gives_the_worked_values() {
    for (previous, current, counted) in [(80, 30, 86), (70, 20, 69)] {
        let (limiter, clock) = limiter(Quota::per_minute(100).sliding_window());
        assert!(limiter.check_n("key", previous).is_allowed());
        clock.advance(secs(60 + 18));
        assert_eq!(limiter.check_n("key", current).remaining(), 100 - counted);
    }
}

#[test]
fn a_fixed_window_admits_double_at_its_edge_and_a_log_does_not() {
    let quota = Quota::per_minute(100);
    for (quota, second_burst) in [
        (quota.fixed_window(), 100),
        (quota.sliding_log(), 0),
        (quota.sliding_buckets(6), 0),
    ] {
        let (limiter, clock) = limiter(quota);
        clock.advance(secs(59));
        assert_eq!(admitted(&limiter, 100), 100);
        clock.advance(secs(2));
        assert_eq!(admitted(&limiter, 100), second_burst, "{quota}");
    }
}

#[test]
fn a_daily_window_resets_at_midnight_utc_on_the_system_clock() {
    let reset = Limiter::new(Quota::per_day(1).fixed_window())
        .check("key")
        .reset_after();
    let at = (std::time::UNIX_EPOCH.elapsed().unwrap() + reset).as_secs();
    assert!(
        (at + 30) % 86_400 < 60,
        "it resets {} s after midnight",
        at % 86_400
    );
}

#[test]
fn a_cost_above_capacity_can_never_succeed_and_is_not_charged() {
    for quota in algorithms(Quota::per_second(5)) {
        let (limiter, _) = limiter(quota);
        for cost in [6, u64::MAX] {
            let decision = limiter.reserve("key", cost, Duration::MAX);
            assert_eq!(
                (
                    decision.is_allowed(),
                    decision.retry_after(),
                    decision.remaining()
                ),
                (false, None, 5),
                "{quota}"
            );
        }
    }
}

#[test]
fn a_count_of_zero_refuses_everything() {
    for quota in algorithms(Quota::per_second(0))
        .into_iter()
        .chain([Quota::per_second(0).burst(5)])
    {
        let decision = limiter(quota).0.reserve("key", 1, secs(60));
        assert_eq!(
            (decision.is_allowed(), decision.retry_after()),
            (false, None),
            "{quota}"
        );
    }
}

#[test]
fn a_cost_of_zero_only_looks() {
    for quota in algorithms(Quota::per_second(2)) {
        let (limiter, _) = limiter(quota);
        assert_eq!(
            [0, 0, 2, 0].map(|cost| limiter.check_n("key", cost).remaining()),
            [2, 2, 0, 0],
            "{quota}"
        );
    }
}

#[test]
fn awkward_rates_hold_to_one_part_in_a_million() {
    for (count, period) in [
        (1, secs(365 * 86_400)),
        (7, secs(3)),
        (700_001, secs(1)),
        (999_983, secs(1)),
        (1_000_000, secs(1)),
    ] {
        let (limiter, clock) = limiter(Quota::new(count, period).unwrap().burst(count + 1));
        let _ = limiter.check_n("key", u64::from(count) + 1);
        let mut total = 0;
        for _ in 0..7 * 20 {
            clock.advance(period.div_f64(7.0) + Duration::from_nanos(1));
            let free = limiter.check_n("key", 0).remaining();
            assert!(limiter.check_n("key", free).is_allowed());
            total += free;
        }
        assert_eq!(total, u64::from(count) * 20);
    }
}

#[test]
fn a_shaper_loses_nothing_to_rounding() {
    let (limiter, _) = limiter(Quota::per_second(70_001).leaky_bucket(100_000));
    let last = (0..=70_001)
        .map(|_| limiter.reserve("key", 1, secs(5)).delay())
        .max();
    assert_eq!(last, Some(secs(1)));
}

#[test]
fn extreme_quotas_stay_exact_and_do_not_overflow() {
    let max = u64::from(u32::MAX);
    let quotas = [
        Quota::per_second(u32::MAX),
        yearly(u32::MAX),
        Quota::new(u32::MAX, MICRO).unwrap(),
    ];
    for quota in quotas
        .into_iter()
        .flat_map(algorithms)
        .chain([yearly(1).burst(u32::MAX)])
    {
        let (limiter, clock) = limiter(quota);
        for _ in 0..2 {
            assert_eq!(limiter.check_n("key", max - 1).remaining(), 1, "{quota}");
            assert_eq!(admitted(&limiter, 3), 1, "{quota}");
            let _ = limiter.reserve("key", max, Duration::MAX);
            if quota.count() == 1 {
                break;
            }
            clock.advance(secs(1_000 * 365 * 86_400));
        }
        clock.advance(Duration::MAX);
        let _ = limiter.reserve("key", 1, Duration::MAX);
    }
}

#[test]
fn spent_tokens_stay_spent_when_the_quota_or_algorithm_changes() {
    for old in algorithms(Quota::per_minute(10)) {
        for new in algorithms(Quota::per_minute(1_000))
            .into_iter()
            .chain(algorithms(Quota::per_hour(1_000)))
        {
            let (limiter, clock) = limiter(old);
            clock.advance(secs(7));
            assert_eq!(admitted(&limiter, 11), 10);
            let upgraded = limiter.with_quota(new);
            assert_eq!(
                upgraded.check_n("key", 0).remaining(),
                990,
                "{old} to {new}"
            );
            assert_eq!(upgraded.check("key").remaining(), 989, "{old} to {new}");
        }
    }
}

#[test]
fn retry_after_is_right_after_a_limit_is_lowered_below_use() {
    for (old, new) in algorithms(Quota::per_minute(10))
        .into_iter()
        .zip(algorithms(Quota::per_minute(4)))
    {
        let (limiter, clock) = limiter(old);
        let _ = limiter.check_n("key", 8);
        clock.advance(ms(1_500));
        let lowered = limiter.with_quota(new);
        clock.advance(lowered.check("key").retry_after().unwrap() - MICRO);
        assert!(!lowered.check("key").is_allowed(), "{new}");
        clock.advance(MICRO);
        assert!(lowered.check("key").is_allowed(), "{new}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_default_clock_follows_paused_tokio_time() {
    let limiter = Limiter::new(Quota::per_hour(1));
    assert_eq!(admitted(&limiter, 2), 1);
    tokio::time::advance(secs(3_600)).await;
    assert_eq!(admitted(&limiter, 2), 1);
    assert_eq!(
        limiter.acquire("key", 1, secs(7_200)).await.delay(),
        secs(3_600)
    );
}
