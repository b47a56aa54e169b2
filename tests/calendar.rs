//! Months, billing cycles and local days.

mod support;

use std::time::{Duration, SystemTime};

use jiff::{Timestamp, civil::Date, tz::TimeZone};
use proptest::prelude::*;
use support::{MICRO, ms, secs, seeded};
use tower_weir::{Limiter, ManualClock, Overload, Priority, Quota};

const DAY: u64 = 86_400;

fn since_epoch(text: &str) -> Duration {
    Duration::from_micros(text.parse::<Timestamp>().unwrap().as_microsecond() as u64)
}

fn instant(text: &str) -> SystemTime {
    SystemTime::UNIX_EPOCH + since_epoch(text)
}

fn limiter_at(quota: Quota, now: Duration) -> (Limiter, ManualClock) {
    let clock = ManualClock::new();
    clock.advance(now);
    (Limiter::with_clock(quota, clock.clone()), clock)
}

/// The next `count` instants at which a quota of 1 comes back, each checked to the microsecond.
fn resets(quota: Quota, mut now: Duration, count: usize) -> Vec<Duration> {
    let (limiter, clock) = limiter_at(quota, now);
    let next = |_| {
        let wait = limiter.check("key").reset_after();
        assert_eq!(limiter.check("key").retry_after(), Some(wait));
        clock.advance(wait - MICRO);
        assert_eq!(limiter.check("key").retry_after(), Some(MICRO));
        clock.advance(MICRO);
        now += wait;
        now
    };
    (0..count).map(next).collect()
}

fn assert_resets(quota: Quota, from: &str, expected: &[&str]) {
    let expected: Vec<_> = expected.iter().map(|text| since_epoch(text)).collect();
    assert_eq!(resets(quota, since_epoch(from), expected.len()), expected);
}

#[test]
fn months_and_cycles_follow_short_months_and_leap_years() {
    let month = Quota::per_month(1);
    assert_resets(
        month,
        "2028-01-31T23:00Z",
        &[
            "2028-02-01T00:00Z",
            "2028-03-01T00:00Z",
            "2028-04-01T00:00Z",
        ],
    );
    let cycle = month.resets_at(instant("2026-01-31T10:00Z"));
    assert_resets(
        cycle,
        "2026-01-31T10:00Z",
        &[
            "2026-02-28T10:00Z",
            "2026-03-31T10:00Z",
            "2026-04-30T10:00Z",
        ],
    );
    assert_resets(cycle, "2024-02-01T00:00Z", &["2024-02-29T10:00Z"]);
    assert_resets(
        "1/3 months".parse().unwrap(),
        "2026-02-01T00:00Z",
        &["2026-04-01T00:00Z", "2026-07-01T00:00Z"],
    );
    assert_resets(
        "1 per Year".parse().unwrap(),
        "2026-02-01T00:00Z",
        &["2027-01-01T00:00Z"],
    );
}

#[test]
fn local_days_follow_the_clocks() {
    let day = |zone| Quota::per_day(1).fixed_window().time_zone(zone).unwrap();
    assert_resets(
        day("America/New_York"),
        "2026-03-07T12:00Z",
        &["2026-03-08T05:00Z", "2026-03-09T04:00Z"],
    );
    assert_resets(
        day("america/new_york"),
        "2026-10-31T12:00Z",
        &["2026-11-01T04:00Z", "2026-11-02T05:00Z"],
    );
    // Cuba's clocks skip midnight, and Samoa skipped 30 December 2011.
    assert_resets(
        day("America/Havana"),
        "2024-03-09T12:00Z",
        &["2024-03-10T05:00Z", "2024-03-11T04:00Z"],
    );
    assert_resets(
        day("Pacific/Apia"),
        "2011-12-29T12:00Z",
        &["2011-12-30T10:00Z", "2011-12-31T10:00Z"],
    );
}

#[test]
fn any_fixed_window_can_be_aligned_and_others_keep_their_edges() {
    let week = Quota::new(1, secs(7 * DAY)).unwrap().fixed_window();
    assert_resets(week, "2026-12-21T12:00Z", &["2026-12-24T00:00Z"]);
    assert_resets(
        week.resets_at(instant("2030-01-07T00:00Z")),
        "2026-12-21T12:00Z",
        &["2026-12-28T00:00Z"],
    );
    let before_1970 = Quota::per_second(1).resets_at(SystemTime::UNIX_EPOCH - ms(750));
    assert_eq!(resets(before_1970, Duration::ZERO, 2), [ms(250), ms(1_250)]);
}

#[test]
fn an_upgrade_or_a_new_billing_date_keeps_what_is_spent() {
    let (basic, clock) = limiter_at(Quota::per_month(10), since_epoch("2026-01-20T00:00Z"));
    let _ = basic.check_n("key", 10);
    let upgraded = basic.with_quota(Quota::per_month(100)).check("key");
    assert_eq!(
        (upgraded.remaining(), upgraded.reset_after()),
        (89, secs(12 * DAY))
    );

    let moved = basic.with_quota(Quota::per_month(100).resets_at(instant("2026-01-15T00:00Z")));
    assert_eq!(moved.check("key").reset_after(), secs(26 * DAY));
    clock.advance(secs(25 * DAY));
    assert_eq!(moved.check("key").remaining(), 87);
    clock.advance(secs(DAY));
    assert_eq!(moved.check("key").remaining(), 99);
}

#[tokio::test]
async fn a_month_delays_and_sheds() {
    use futures_util::FutureExt;
    let (limiter, _) = limiter_at(Quota::per_month(2), since_epoch("2026-01-31T00:00Z"));
    let sheds = |priority| {
        !limiter
            .decide("key", 1, Overload::shed(), priority)
            .is_allowed()
    };
    assert_eq!(
        [Priority::Low, Priority::Low, Priority::Critical].map(sheds),
        [false, true, false]
    );

    let wait = secs(40 * DAY);
    assert!(limiter.acquire("key", 1, wait).now_or_never().is_none());
    let delays = [(); 5].map(|()| limiter.reserve("key", 1, wait).delay().as_secs() / DAY);
    assert_eq!(delays, [1, 1, 29, 29, 0]);
}

#[test]
fn a_bad_zone_or_period_names_the_fix() {
    for (quota, zone, fix) in [
        (Quota::per_month(1), "Mars/Olympus", "IANA name"),
        (Quota::per_month(1), "../../etc/passwd", "IANA name"),
        (Quota::per_month(1), "", "IANA name"),
        (Quota::per_hour(1), "Asia/Kolkata", "whole days or months"),
    ] {
        let error = quota.time_zone(zone).unwrap_err().to_string();
        assert!(error.contains(fix), "{error}");
    }
}

#[test]
fn dates_at_the_ends_of_time_do_not_panic() {
    let far = SystemTime::UNIX_EPOCH + secs(1 << 50);
    for quota in [
        Quota::per_month(1),
        Quota::per_month(1).resets_at(far),
        Quota::per_day(1).resets_at(far),
    ] {
        for now in [Duration::ZERO, secs(253_402_300_000), secs(1 << 40)] {
            let (limiter, _) = limiter_at(quota.time_zone("Asia/Tokyo").unwrap(), now);
            assert_eq!(
                [(); 2].map(|()| limiter.check("key").is_allowed()),
                [true, false]
            );
        }
    }
}

/// Walks the calendar day by day, and keeps each day that starts a window.
fn naive_resets(
    zone: &TimeZone,
    anchor: Timestamp,
    monthly: bool,
    now: Timestamp,
) -> impl Iterator<Item = Duration> {
    let first = zone.to_datetime(anchor);
    let length = |date: Date| {
        let is_leap = date.year() % 4 == 0 && (date.year() % 100 != 0 || date.year() % 400 == 0);
        [
            31,
            28 + i8::from(is_leap),
            31,
            30,
            31,
            30,
            31,
            31,
            30,
            31,
            30,
            31,
        ][date.month() as usize - 1]
    };
    let yesterday = zone.to_datetime(now).date().yesterday().ok();
    std::iter::successors(yesterday, |date| date.tomorrow().ok())
        .filter(move |&date| !monthly || date.day() == first.day().min(length(date)))
        .map(move |date| zone.to_timestamp(date.to_datetime(first.time())).unwrap())
        .filter(move |&edge| edge > now)
        .map(|edge| Duration::from_micros(edge.as_microsecond() as u64))
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn edges_agree_with_a_walk_through_the_calendar(
        name in prop::sample::select(vec!["UTC", "Europe/Berlin", "America/Santiago", "Australia/Lord_Howe", "Asia/Kathmandu"]),
        // Often the end of a month, and the small hours in which clocks change.
        (day, minute) in (prop_oneof![0..30_000i64, 20_480..20_485i64], prop_oneof![0..1_440i64, 0..240i64]),
        now in 1_000_000_000..4_200_000_000i64,
        monthly: bool,
    ) {
        let anchor = day * 86_400 + minute * 60;
        let quota = if monthly { Quota::per_month(1) } else { Quota::per_day(1) };
        let quota = quota.time_zone(name).unwrap().resets_at(SystemTime::UNIX_EPOCH + secs(anchor as u64));
        let (zone, count) = (TimeZone::get(name).unwrap(), if monthly { 14 } else { 200 });
        let second = |second| Timestamp::from_second(second).unwrap();
        let expected: Vec<_> = naive_resets(&zone, second(anchor), monthly, second(now)).take(count).collect();
        prop_assert_eq!(resets(quota, secs(now as u64), count), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn usage_shows_the_cycle_that_a_closure_chose() {
    use support::receipts::{Billed, tokens};
    let mid_month = Quota::per_month(100).resets_at(instant("2026-01-15T00:00Z"));
    for (chosen, days) in [(Quota::per_month(500), 31), (mid_month, 14)] {
        let rule = tokens(Quota::per_month(100)).tier(move |_| Some(chosen.into()));
        let billed = Billed::new(&|layer| layer, rule);
        billed.request().await.unwrap();
        let usage = billed
            .0
            .handle()
            .usage("tokens", tower_weir::Key::global())
            .await
            .unwrap();
        assert_eq!(
            (usage[0].used(), usage[0].reset_after()),
            (10, secs(days * DAY))
        );
    }
}

#[test]
fn a_month_that_gives_way_to_seconds_refuses_no_one_and_is_remembered() {
    let (month, clock) = limiter_at(Quota::per_month(99), since_epoch("2026-01-01T00:00Z"));
    let _ = month.check_n("key", 50);
    clock.advance(secs(4));
    assert_eq!(
        month
            .with_quota(Quota::per_second(10))
            .check("key")
            .remaining(),
        9
    );
    assert_eq!(month.check("key").remaining(), 48);
}
