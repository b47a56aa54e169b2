//! What an operator of Envoy's service is told, and the limits that go beyond envoyproxy/ratelimit's defaults.

use jiff::{Timestamp, ToSpan, civil::Weekday};
use serde_json::json;

use crate::{
    Service, allows, descriptor,
    support::{
        http::{Reply, fetch},
        process::free_port,
    },
};

const TOKEN: &str = "a-long-and-secret-token";

fn with_admin(settings: &str, yaml: &str) -> (Service, impl AsyncFn(&str) -> Reply + use<>) {
    let port = free_port();
    let settings = format!("admin = '127.0.0.1:{port}'\nadmin_token = '{TOKEN}'\n{settings}");
    let get = async move |path: &str| {
        let url = format!("http://127.0.0.1:{port}{path}");
        fetch(&url, &[("authorization", &format!("Bearer {TOKEN}"))]).await
    };
    (
        Service::configured(&settings, &format!("domain: shop\n{yaml}")),
        get,
    )
}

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

#[tokio::test(flavor = "multi_thread")]
async fn a_value_tells_limits_apart_in_metrics_and_top_unless_it_may_be_a_secret() {
    let one = allows(1);
    let (service, get) = with_admin(
        "",
        &format!(
            "descriptors:
- {{ key: plan, value: free, descriptors: [{{ key: ip, {one} }}] }}
- {{ key: plan, value: paid, descriptors: [{{ key: ip, {one} }}] }}
- {{ key: api_key, value: secret-1, {one} }}
- {{ key: api_key, {one} }}
- {{ key: X-Access-Key, value: secret, {one} }}
- {{ key: X-Access-Key, {one} }}
- {{ key: tenant, value: secret7Hq2Lw9, {one} }}
- {{ key: tenant, {one} }}"
        ),
    );
    service
        .expect(&[(
            "plan=free,ip=192.0.2.1 plan=paid,ip=192.0.2.1 api_key=secret-1 api_key=secret-2",
            "OK 0 0 0 0",
        )])
        .await;
    let refused = service.ask([descriptor("plan=free,ip=192.0.2.1")]).await;
    assert_eq!(refused["overallCode"], "OVER_LIMIT");
    let (metrics, top, page) = (get("/metrics").await, get("/top").await, get("/").await);
    let check = crate::support::process::output(
        crate::weir()
            .arg("check")
            .arg(service.weir.path("weir.toml")),
    );
    for text in [metrics.text(), top.text(), &check] {
        for name in [
            "plan_free.ip\"",
            "plan_paid.ip\"",
            "api_key\"",
            "api_key_sha256:",
        ] {
            assert!(text.contains(&format!("\"shop.{name}")), "{name}: {text}");
        }
    }
    assert!(
        ![metrics.text(), top.text(), page.text(), &check]
            .concat()
            .contains("secret")
    );
    assert!(page.text().contains("for one plan and each ip"));
    let client = &top.json()["rules"][0]["clients"][0];
    assert!(client["client"].as_str().unwrap().ends_with(", 192.0.2.1") && client["refused"] == 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mistyped_domain_is_counted_and_warned_of_once() {
    let (service, get) = with_admin("", "");
    for _ in 0..3 {
        let call = json!({ "domain": "shpo", "descriptors": [descriptor("a=b")] });
        assert_eq!(service.post(call).await.status, 200);
    }
    assert!(
        get("/metrics")
            .await
            .text()
            .contains("weir_unknown_domain_calls_total 3\n")
    );
    assert_eq!(service.weir.log().matches("\"domain\":\"shpo\"").count(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_quota_in_shadow_mode_lets_a_request_pass() {
    let service = Service::start(&format!(
        "- {{ key: a, quota_mode: true, {} }}\n- {{ key: b, quota_mode: true, shadow_mode: true, {} }}",
        allows(1),
        allows(2)
    ));
    service
        .expect(&[
            ("a=1 b=1", "OK 0 1"),
            ("a=1 b=1", "OK 0! 0"),
            ("a=1 b=1", "OK 0! 0"),
            ("a=1", "OVER_LIMIT 0!"),
        ])
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_in_shadow_mode_covers_every_limit_and_override() {
    let one = allows(1);
    let (service, get) = with_admin(
        "shadow = true",
        &format!("descriptors: [{{ key: a, {one} }}, {{ key: b, quota_mode: true, {one} }}]"),
    );
    let given = json!({ "entries": descriptor("c=1")["entries"], "limit": { "requestsPerUnit": 1, "unit": "YEAR" } });
    for _ in 0..3 {
        let answer = service
            .ask([descriptor("a=1"), descriptor("b=1"), given.clone()])
            .await;
        assert_eq!(answer["overallCode"], "OK");
    }
    let metrics = get("/metrics").await;
    assert_eq!(
        metrics
            .text()
            .matches("outcome=\"would_refuse\",priority=\"normal\"} 2\n")
            .count(),
        3
    );
}
