//! The rate limit headers and `Retry-After`.

use futures_util::future::join_all;
use tower_weir::{Headers, ManualClock, Overload, Priority, Quota, RateLimitLayer, Rule, key};

use crate::{
    common::{delay, global_layer, layer, user},
    support::{
        http::{Reply, app, call, passes},
        ms, secs,
    },
};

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
            conventional(&call(&app(global_layer(Quota::per_minute(count))), "/", &[]).await),
            expected
        );
    }
}

#[tokio::test]
async fn reset_can_be_unix_time() {
    let clock = ManualClock::new();
    clock.advance(secs(1_800_000_010));
    let app = app(global_layer(Quota::per_minute(1).fixed_window())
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
    let app = app(global_layer(Quota::per_second(5).burst(1))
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
    let app = app(global_layer(Quota::per_minute(10)).headers(Headers::IetfDraft11));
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
        let app = app(global_layer(Quota::per_minute(inner)))
            .layer(global_layer(Quota::per_minute(outer)));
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
    let ietf = |count| global_layer(Quota::per_minute(count)).headers(Headers::IetfDraft12);
    let reply = call(&app(ietf(2)).layer(ietf(50)), "/", &[]).await;
    assert_eq!(
        reply.header("ratelimit-policy"),
        r#""default";q=2;w=60, "default-2";q=50;w=60"#
    );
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
        let layer = global_layer(Quota::per_minute(5)).headers(Headers::IetfDraft11);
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
async fn a_tenant_is_told_how_many_more_of_its_requests_would_pass() {
    for (earlier, own) in [(0, 0), (1, 0), (1, 20), (30, 5), (60, 0)] {
        let fair = Rule::new("api", Quota::per_minute(100), key::global()).fair_by(user());
        let app = app(layer([fair]));
        passes(&app, earlier, "/?user=a", &[]).await;
        passes(&app, own, "/?user=b", &[]).await;
        let told = call(&app, "/?user=b", &[])
            .await
            .header("x-ratelimit-remaining");
        assert_eq!(
            told,
            passes(&app, 200, "/?user=b", &[]).await.to_string(),
            "{earlier}, {own}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_shaper_says_how_many_more_it_would_let_wait() {
    let shaper = Rule::new(
        "api",
        Quota::per_second(10).leaky_bucket(100),
        key::global(),
    );
    let app = app(layer([shaper.overload(delay(2))]));
    let replies = join_all((0..22).map(|_| call(&app, "/", &[]))).await;
    let read = |at: usize| {
        (
            replies[at].status,
            replies[at].header("x-ratelimit-remaining"),
        )
    };
    assert_eq!([read(0), read(21)], [(200, "20".into()), (429, "0".into())]);
    assert_eq!(replies[20].status, 200);
}

#[tokio::test(start_paused = true)]
async fn a_low_priority_is_not_promised_the_reserve() {
    let rule = Rule::new("api", Quota::per_minute(100), key::global()).overload(Overload::shed());
    let app = app(layer([rule.priority(|_| Priority::Low)]));
    assert_eq!(
        call(&app, "/", &[]).await.header("x-ratelimit-remaining"),
        "49"
    );
    assert_eq!(passes(&app, 100, "/", &[]).await, 49);
}
