//! Headers and refusals.

use axum::{Extension, Router, routing::get};
use tower_weir::{Decision, Headers, ManualClock, Quota, RateLimitLayer, Rule, key};

use crate::support::{
    http::{Reply, app, call, passes},
    ms, secs,
};

fn layer(quota: Quota) -> RateLimitLayer {
    RateLimitLayer::new(quota, key::global()).clock(ManualClock::new())
}

fn conventional(reply: &Reply) -> [String; 3] {
    ["limit", "remaining", "reset"].map(|name| reply.header(&format!("x-ratelimit-{name}")))
}

#[tokio::test]
async fn conventional_headers_are_the_default() {
    for (count, expected) in [
        (10, ["10", "9", "6"]),
        (1, ["1", "0", "60"]),
        (10_000, ["10000", "9999", "1"]),
    ] {
        assert_eq!(
            conventional(&call(&app(layer(Quota::per_minute(count))), "/", &[]).await),
            expected
        );
    }
}

#[tokio::test]
async fn reset_can_be_unix_time() {
    let clock = ManualClock::new();
    clock.advance(secs(1_800_000_010));
    let app = app(layer(Quota::per_minute(1).fixed_window())
        .clock(clock)
        .headers(Headers::XRateLimitUnix));
    for _ in 0..2 {
        assert_eq!(
            conventional(&call(&app, "/", &[]).await),
            ["1", "0", "1800000060"]
        );
    }
}

#[tokio::test]
async fn retry_after_is_rounded_up_and_a_client_that_obeys_is_admitted() {
    let clock = ManualClock::new();
    let app = app(layer(Quota::per_second(5).burst(1))
        .clock(clock.clone())
        .headers(Headers::None));
    assert_eq!(conventional(&call(&app, "/", &[]).await), ["", "", ""]);
    assert_eq!(call(&app, "/", &[]).await.header("retry-after"), "1");
    clock.advance(secs(1));
    assert_eq!(call(&app, "/", &[]).await.status, 200);
}

#[tokio::test]
async fn both_ietf_dialects_list_every_limit() {
    for (headers, expected) in [
        (
            Headers::IetfDraft11,
            r#""api-60s";r=99;t=1, "api-0.5s";r=4;t=1"#,
        ),
        (
            Headers::IetfDraft12,
            r#""api-60s";a=99;w=1, "api-0.5s";a=4;w=1"#,
        ),
    ] {
        let rule = Rule::new("api", Quota::new(5, ms(500)).unwrap(), key::global())
            .quota(Quota::per_minute(100));
        let reply = call(
            &app(RateLimitLayer::from_rules([rule]).unwrap().headers(headers)),
            "/",
            &[],
        )
        .await;
        assert_eq!(
            reply.header("ratelimit-policy"),
            r#""api-60s";q=100;w=60, "api-0.5s";q=10;w=1"#
        );
        assert_eq!(reply.header("ratelimit"), expected);
        assert_eq!(conventional(&reply), ["", "", ""]);
    }
}

#[tokio::test]
async fn retry_after_is_never_earlier_than_the_ietf_time() {
    let app = app(layer(Quota::per_minute(10)).headers(Headers::IetfDraft11));
    passes(&app, 10, "/", &[]).await;
    let refused = call(&app, "/", &[]).await;
    assert_eq!(
        [refused.header("retry-after"), refused.header("ratelimit")],
        ["6", r#""default";r=0;t=6"#]
    );
}

#[tokio::test]
async fn stacked_layers_describe_the_limit_nearest_to_refusal_once() {
    for (inner, outer) in [(2, 50), (50, 2)] {
        let app = app(layer(Quota::per_minute(inner))).layer(layer(Quota::per_minute(outer)));
        assert_eq!(conventional(&call(&app, "/", &[]).await), ["2", "1", "30"]);
        call(&app, "/", &[]).await;
        let refused = call(&app, "/", &[]).await;
        assert_eq!(
            (refused.status, conventional(&refused)),
            (429, ["2", "0", "60"].map(String::from))
        );
    }
}

#[tokio::test]
async fn stacked_layers_keep_ietf_names_unique() {
    let ietf = |count| layer(Quota::per_minute(count)).headers(Headers::IetfDraft12);
    let reply = call(&app(ietf(2)).layer(ietf(50)), "/", &[]).await;
    assert_eq!(
        reply.header("ratelimit-policy"),
        r#""default";q=2;w=60, "default-2";q=50;w=60"#
    );
}

#[tokio::test]
async fn a_refusal_is_a_problem_document_in_which_names_stay_text() {
    let name = r#"a "b" \ {c}: %"#;
    let rule = Rule::new(name, Quota::per_minute(1), key::global());
    let layer = RateLimitLayer::from_rules([rule])
        .unwrap()
        .clock(ManualClock::new())
        .headers(Headers::IetfDraft11);
    let app = app(layer
        .help_link("https://example.com/limits?a=\"b\"")
        .unwrap());
    call(&app, "/", &[]).await;
    let refused = call(&app, "/", &[]).await;
    assert_eq!(refused.header("content-type"), "application/problem+json");
    assert_eq!(
        refused.header("ratelimit-policy"),
        r#""a \"b\" \\ {c}: %";q=1;w=60"#
    );
    let expected = serde_json::json!({
        "type": "https://iana.org/assignments/http-problem-types#quota-exceeded",
        "title": "Too Many Requests",
        "status": 429,
        "detail": format!("The limit '{name}' (1 per minute) is used up. Try again in 1 minute."),
        "violated-policies": [name],
        "help": "https://example.com/limits?a=\"b\"",
    });
    assert_eq!(refused.json(), expected);
}

#[tokio::test]
async fn a_cost_above_capacity_says_so_and_has_no_retry_after() {
    let rule = Rule::new("api", Quota::per_minute(5), key::global()).cost(|_| 6);
    let refused = call(&app(RateLimitLayer::from_rules([rule]).unwrap()), "/", &[]).await;
    assert_eq!(
        (refused.status, refused.header("retry-after").as_str()),
        (429, "")
    );
    assert!(
        refused.json()["detail"]
            .as_str()
            .unwrap()
            .contains("can never succeed")
    );
}

#[tokio::test]
async fn a_hook_replaces_the_refusal() {
    let layer = layer(Quota::per_minute(0)).on_refusal(|request, refusal, _| {
        http::Response::builder()
            .status(418)
            .body(format!("{} {}", request.uri, refusal.rule()).into())
            .unwrap()
    });
    let reply = call(&app(layer), "/tea", &[]).await;
    assert_eq!((reply.status, reply.text()), (418, "/tea default"));
}

#[tokio::test]
async fn handlers_can_opt_in_to_the_decision() {
    let handler = async |decision: Option<Extension<Decision>>| {
        format!("{:?}", decision.map(|decision| decision.remaining()))
    };
    for (layer, expected) in [
        (layer(Quota::per_minute(5)), "None"),
        (layer(Quota::per_minute(5)).expose_decision(), "Some(4)"),
    ] {
        assert_eq!(
            call(
                &Router::new().route("/", get(handler)).layer(layer),
                "/",
                &[]
            )
            .await
            .text(),
            expected
        );
    }
}

#[tokio::test(start_paused = true)]
async fn the_nearest_limit_admits_the_fewest_more_requests_like_this_one() {
    let calls = || Rule::new("calls", Quota::per_minute(60), key::global());
    let tokens = || Rule::new("tokens", Quota::per_minute(10_000), key::global()).cost(|_| 4_900);
    let of = |rules: Vec<Rule>| RateLimitLayer::from_rules(rules).unwrap();
    for app in [
        app(of(vec![calls(), tokens()])),
        app(of(vec![calls()])).layer(of(vec![tokens()])),
        app(of(vec![tokens()])).layer(of(vec![calls()])),
    ] {
        call(&app, "/", &[]).await;
        assert_eq!(
            conventional(&call(&app, "/", &[]).await)[..2],
            ["10000", "200"]
        );
        assert_eq!(call(&app, "/", &[]).await.status, 429);
    }
}

#[tokio::test(start_paused = true)]
async fn a_field_in_another_dialect_is_replaced_and_one_in_ours_is_kept() {
    let (policy, status) = (r#""default";q=5;w=60"#, r#""default";r=4;t=12"#);
    let same_draft = (r#""a,b";q=9;pk=:YQ==:"#, r#""a,b";r=1; t=2, "c";r=0"#);
    for (theirs, is_kept) in [
        (("10;w=60", "limit=10, remaining=9, reset=60"), false),
        ((r#""open;q=1"#, r#""a";a=9;w=60"#), false),
        ((r#""a";q=1,"#, r#""a";r=1, reset=3"#), false),
        (same_draft, true),
    ] {
        let upstream = async move || [("ratelimit-policy", theirs.0), ("ratelimit", theirs.1)];
        let layer = layer(Quota::per_minute(5)).headers(Headers::IetfDraft11);
        let reply = call(
            &axum::Router::new().fallback(upstream).layer(layer),
            "/",
            &[],
        )
        .await;
        let expected = |theirs, ours: &str| {
            if is_kept {
                format!("{theirs}, {ours}")
            } else {
                ours.to_owned()
            }
        };
        assert_eq!(reply.header("ratelimit-policy"), expected(theirs.0, policy));
        assert_eq!(reply.header("ratelimit"), expected(theirs.1, status));
    }
}

#[tokio::test(start_paused = true)]
async fn a_decision_prints_its_times_as_durations() {
    let limiter = tower_weir::Limiter::new(Quota::per_minute(2));
    let _ = limiter.check("key");
    assert_eq!(
        format!("{:?}", limiter.check_n("key", 3)),
        "Decision { is_allowed: false, limit: 2, remaining: 1, retry_after: None, reset_after: 30s, delay: 0ns }"
    );
}

#[tokio::test]
async fn a_long_wait_is_told_in_days_or_hours_and_never_too_short() {
    for (seconds, words) in [
        (59, "59 seconds"),
        (90, "1 minute and 30 seconds"),
        (3_599, "59 minutes and 59 seconds"),
        (7_201, "2 hours and 1 minute"),
        (86_399, "1 day"),
        (90_001, "1 day and 2 hours"),
        (2_678_345, "31 days"),
    ] {
        let quota = Quota::new(1, std::time::Duration::from_secs(seconds)).unwrap();
        let limiter = tower_weir::Limiter::with_clock(quota, tower_weir::ManualClock::new());
        limiter.require("key").await.unwrap();
        let said = limiter.require("key").await.unwrap_err().to_string();
        assert!(said.ends_with(&format!("Try again in {words}.")), "{said}");
    }
}

#[tokio::test]
async fn a_handler_that_takes_its_decision_as_the_manual_says_works_under_an_unlimited_tier() {
    let unlimited =
        |request: &http::request::Parts| request.uri.query().map(|_| tower_weir::Tier::unlimited());
    let rule = Rule::new("api", Quota::per_day(5), key::global()).tier(unlimited);
    let handler = async |decision: Option<Extension<Decision>>| {
        format!("{:?}", decision.map(|it| it.remaining()))
    };
    let limit = RateLimitLayer::from_rules([rule])
        .unwrap()
        .expose_decision();
    let app = Router::new().fallback(handler).layer(limit);
    assert_eq!(call(&app, "/", &[]).await.text(), "Some(4)");
    assert_eq!(call(&app, "/?staff", &[]).await.text(), "None");
}
