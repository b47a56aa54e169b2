//! The body of a refusal, and the hook that replaces it.

use tokio::time::sleep;
use tower_weir::{Headers, ManualClock, Quota, RateLimitLayer, Rule, key};

use crate::{
    common::{global_layer, layer_on_tokio_time},
    reports::{hourly, reporting, send},
    support::{
        http::{Reply, app, call},
        secs, yearly,
    },
};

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
    let layer = global_layer(Quota::per_minute(0)).on_refusal(|request, refusal, _| {
        http::Response::builder()
            .status(418)
            .body(format!("{} {}", request.uri, refusal.rule()).into())
            .unwrap()
    });
    let reply = call(&app(layer), "/tea", &[]).await;
    assert_eq!((reply.status, reply.text()), (418, "/tea default"));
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

#[tokio::test(start_paused = true)]
async fn a_refusal_tells_a_used_up_plan_from_a_burst() {
    let plan = yearly(3);
    let rule = Rule::new("api", plan, key::global()).quota(Quota::per_second(2));
    let app = app(
        layer_on_tokio_time([rule]).on_refusal(move |_, refusal, mut response| {
            if refusal.quota() == Some(plan) {
                *response.status_mut() = http::StatusCode::PAYMENT_REQUIRED;
            }
            response
        }),
    );
    for (pause, status) in [(0, 200), (0, 200), (0, 429), (1, 200), (0, 402)] {
        sleep(secs(pause)).await;
        assert_eq!(call(&app, "/", &[]).await.status, status);
    }
}

#[tokio::test(start_paused = true)]
async fn a_refused_head_request_has_the_length_of_the_body_and_no_body() {
    let layer = reporting([hourly("none", 0)]);
    let (get, head) = (
        Reply::read(send(&layer, "/").await).await,
        Reply::read(send(&layer, "HEAD /").await).await,
    );
    assert_eq!((head.status, head.body.len()), (429, 0));
    assert_eq!(head.header("content-length"), get.body.len().to_string());
}
