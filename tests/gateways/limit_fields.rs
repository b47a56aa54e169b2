//! The fields of a `rate_limit` that envoyproxy/ratelimit does not have.

use jiff::{Timestamp, ToSpan, civil::Weekday};
use serde_json::json;

use crate::{Service, admin::with_admin, allows, descriptor};

#[tokio::test(flavor = "multi_thread")]
async fn a_limit_can_follow_the_calendar_and_an_unchanged_one_keeps_its_30_days() {
    let service = Service::start(
        "- { key: plain, rate_limit: { unit: month, requests_per_unit: 5 } }
- { key: month, rate_limit: { unit: month, requests_per_unit: 5, calendar: true } }
- { key: paris, rate_limit: { unit: month, requests_per_unit: 5, time_zone: Europe/Paris } }
- { key: day, rate_limit: { unit: day, requests_per_unit: 5, time_zone: Asia/Tokyo } }
- { key: week, rate_limit: { unit: week, requests_per_unit: 5, time_zone: America/New_York } }
- { key: year, rate_limit: { unit: year, requests_per_unit: 5, calendar: true } }",
    );
    let ends = |now: Timestamp| {
        let today = |zone| now.in_tz(zone).unwrap().start_of_day().unwrap();
        let ends = [
            today("UTC")
                .first_of_month()
                .unwrap()
                .checked_add(1.month()),
            today("Europe/Paris")
                .first_of_month()
                .unwrap()
                .checked_add(1.month()),
            today("Asia/Tokyo").tomorrow(),
            today("America/New_York").nth_weekday(1, Weekday::Monday),
            today("UTC").first_of_year().unwrap().checked_add(1.year()),
        ];
        let plain = (now.as_second() / (30 * 86_400) + 1) * 30 * 86_400;
        let ends = [plain]
            .into_iter()
            .chain(ends.map(|it| it.unwrap().timestamp().as_second()));
        ends.map(|end| end - now.as_second()).collect::<Vec<_>>()
    };
    let before = ends(Timestamp::now());
    let answer = service
        .ask(
            "plain=a month=a paris=a day=a week=a year=a"
                .split(' ')
                .map(descriptor),
        )
        .await;
    for (at, (before, after)) in before.into_iter().zip(ends(Timestamp::now())).enumerate() {
        let reset = answer["statuses"][at]["durationUntilReset"]
            .as_str()
            .unwrap();
        let reset: i64 = reset.trim_end_matches('s').parse().unwrap();
        assert!(
            (before.min(after) - 2..=before.max(after) + 2).contains(&reset),
            "{at}: {reset} for {before}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_late_cost_that_is_not_counted_is_warned_of_and_overrides_can_be_charged() {
    let limit = format!("descriptors: [{{ key: user, {} }}]", allows(1_000));
    let given = |hits: u32| {
        let limit = json!({ "requestsPerUnit": 1_000, "unit": "YEAR" });
        json!({ "entries": descriptor("a=b")["entries"], "limit": limit, "hitsAddend": hits })
    };
    for (setting, next) in [("", "OK"), ("charge_refusals: true\n", "OVER_LIMIT")] {
        let (service, _) = with_admin("", &format!("{setting}{limit}"));
        for (hits, code) in [(1, "OK"), (1_200, "OVER_LIMIT"), (1, next)] {
            for descriptor in [given(hits), descriptor(&format!("user=a#{hits}"))] {
                assert_eq!(service.ask([descriptor]).await["overallCode"], code);
            }
        }
        let warnings = service
            .weir
            .log()
            .matches("set `charge_refusals: true`")
            .count();
        assert_eq!(warnings, if setting.is_empty() { 2 } else { 0 });
    }
}
