//! The fields of a `[[rule]]` take effect.

use futures_util::future::join_all;
use tower_weir::config::Config;

use crate::{
    common::{EVERYDAY, SAMPLE, from, rule_with, serve},
    support::{
        http::{call, passes},
        secs,
    },
};

#[tokio::test(start_paused = true)]
async fn the_sample_does_what_it_says() {
    let app = serve(SAMPLE).await;
    assert_eq!(
        (
            passes(&app, 9, "POST /login", &[]).await,
            passes(&app, 9, "/login", &[]).await
        ),
        (5, 9)
    );
    let calls = join_all((0..20).map(|_| call(&app, "/api/a", &[("x-api-key", "k")]))).await;
    assert_eq!(calls.iter().filter(|reply| reply.status == 200).count(), 15);

    tokio::time::advance(secs(1)).await;
    assert_eq!(passes(&app, 200, "/", &[]).await, 150);
    assert_eq!(
        from(&app, "192.0.2.1", "/", &[("x-priority", "critical")]).await,
        503
    );
    assert_eq!(
        from(&app, "127.0.0.1", "/", &[("x-priority", "Critical")]).await,
        200
    );
}

#[tokio::test(start_paused = true)]
async fn tiers_costs_exemptions_and_fallbacks_need_no_closure() {
    let app = serve(
        r#"
        headers = "IETF_draft_12"
        [[rule]]
        name = "api"
        methods = "get"
        key = "Header:X-Key"
        fallback_key = "IP"
        exempt = "10.0.0.0/8"
        limit = "4/hour"
        algorithm = "Fixed Window"
        cost = 2
        block_for = "2h"
        tier = [{ keys = ["${CARGO_PKG_NAME}"], limit = "20/hour" }, { keys = "staff", limit = "unlimited" }]
        "#,
    )
    .await;
    for (key, expected) in [("free", 2), ("tower-weir", 10), ("staff", 30)] {
        assert_eq!(
            passes(&app, 30, "/", &[("x-key", key)]).await,
            expected,
            "{key}"
        );
    }
    let blocked = call(&app, "/", &[("x-key", "free")]).await;
    assert_eq!(
        [blocked.header("retry-after"), blocked.header("ratelimit")],
        ["7200", r#""api";a=0;w=7200"#]
    );
    assert_eq!(from(&app, "10.1.1.1", "/", &[("x-key", "free")]).await, 200);
    for (peer, status) in [
        ("192.0.2.1", 200),
        ("192.0.2.1", 200),
        ("192.0.2.1", 429),
        ("192.0.2.2", 200),
    ] {
        assert_eq!(from(&app, peer, "/", &[]).await, status);
    }
}

#[tokio::test(start_paused = true)]
async fn fair_shares_and_weights_need_no_closure() {
    let app = serve(
        r#"
        [[rule]]
        name = "upstream"
        key = "global"
        limit = "20/s"
        fair_by = "header:tenant"
        ignore_key_case = true
        weights = { "${CARGO_PKG_NAME}" = 3 }
        "#,
    )
    .await;
    let mut served = [0, 0];
    for _ in 0..6_000 {
        for (count, tenant) in served.iter_mut().zip(["other", "Tower-Weir"]) {
            *count += passes(&app, 1, "/", &[("tenant", tenant)]).await;
        }
        tokio::time::advance(secs(1) / 100).await;
    }
    assert!(
        served[0].abs_diff(300) < 30 && served[1].abs_diff(900) < 30,
        "{served:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn adjustments_shadows_and_caps_need_no_closure() {
    let rule = |fields: &str| format!("[[rule]]\nname = 'a'\nkey = 'global'\n{fields}");
    for (fields, expected) in [
        ("limit = '2/min'\nadjust = 'count-only-failures'", 9),
        ("limit = '6/min'\nadjust = 'header:x-used'", 2),
        ("limit = '2/min'\nshadow = true", 9),
        (
            "limit = '8/min'\noverload = 'shed'\npriority = 'low'\nreserve = { low = 75 }",
            2,
        ),
        ("max_in_flight = 0", 0),
    ] {
        let layer = rule(fields)
            .parse::<Config>()
            .unwrap()
            .layer()
            .await
            .unwrap();
        let app = axum::Router::new()
            .fallback(async || [("x-used", "3")])
            .layer(layer);
        assert_eq!(passes(&app, 9, "/", &[]).await, expected, "{fields}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_list_of_paths_shares_one_quota() {
    let app = serve("[[rule]]\nname = 'a'\nlimit = '3/day'\npath = ['/login', '/signup']").await;
    for (path, passed) in [("/login", 2), ("/signup", 1), ("/other", 2)] {
        assert_eq!(passes(&app, 2, path, &[]).await, passed);
    }
}

#[tokio::test(start_paused = true)]
async fn hosts_exemptions_and_everyday_keys_need_no_closure() {
    let (app, api) = (serve(EVERYDAY).await, &[("host", "EU.api.example")]);
    assert_eq!(passes(&app, 5, "/V1/a?api_key=Acme", api).await, 3);
    assert_eq!(passes(&app, 5, "/v1/a?api_key=%61cme", api).await, 0);
    assert_eq!(passes(&app, 5, "/v1/HEALTHZ?api_key=acme", api).await, 5);
    assert_eq!(
        passes(&app, 5, "/v1/a?api_key=acme", &[("host", "b.example")]).await,
        5
    );
    for (peer, status) in [("192.0.2.1", 200), ("192.0.2.200", 429), ("192.0.3.1", 200)] {
        assert_eq!(from(&app, peer, "/v1/a", api).await, status);
    }
    assert_eq!(passes(&app, 5, "/login", &[]).await, 5);
    assert_eq!(
        passes(&app, 5, "/site", &[("host", "big.example.")]).await,
        2
    );
    assert_eq!(passes(&app, 5, "http://BIG.example/site", &[]).await, 0);
}

#[cfg(feature = "calendar")]
#[tokio::test(start_paused = true)]
async fn months_zones_and_billing_dates_need_no_closure() {
    use crate::common::load;
    let text = r#"
        [[rule]]
        name = "api"
        key = "bearer"
        limit = ["2/month", "10/s"]
        time_zone = "Europe/Berlin"

        [[rule.tier]]
        keys = "acme"
        limit = "3/month"
        resets_at = 2026-01-31T10:00:00Z

        [[rule]]
        name = "weekly"
        limit = "99/week"
        algorithm = "fixed-window"
        resets_at = "2026-01-05T00:00:00Z"
    "#;
    let words = load(text.as_bytes()).unwrap();
    for sentence in [
        "Allows 2 per month (fixed window) and 10 per second (token bucket, burst 10)",
        "The count of 2 per month resets on day 1 of each month, at 00:00 Europe/Berlin.",
        "on day 31 of each month, or the last day of a shorter one, at 11:00 Europe/Berlin.",
        "resets on Mondays, at 00:00 UTC.",
    ] {
        assert!(words.contains(sentence), "no {sentence} in\n{words}");
    }
    // Paused time starts on 1 January 1970, when Berlin was an hour ahead.
    let app = serve(text).await;
    for (token, count, hours) in [
        ("Bearer x", 2, 31 * 24 - 1),
        ("Bearer acme", 3, 30 * 24 + 10),
    ] {
        let headers = [("authorization", token)];
        assert_eq!(passes(&app, 9, "/", &headers).await, count);
        assert_eq!(
            call(&app, "/", &headers).await.header("retry-after"),
            (hours * 3_600).to_string()
        );
    }
    for (from, to, line, fix) in [
        ("Europe/Berlin", "Berlin", 6, "IANA name"),
        (
            "2026-01-31T10:00:00Z",
            "2026-01-31",
            11,
            "a time and an offset",
        ),
    ] {
        let error = load(text.replace(from, to).as_bytes()).unwrap_err();
        assert!(
            error.contains(&format!("line {line}: ")) && error.contains(fix),
            "{error}"
        );
    }
}

#[tokio::test]
async fn a_cost_in_a_header_is_rounded_up_and_one_that_is_no_number_is_logged() {
    let logs = crate::support::logs::Logs::capture();
    let file = rule_with("limit = '1000/d'\nadjust = 'header:x-cost'\ncount_statuses = '2xx'");
    let echo = async |headers: http::HeaderMap| {
        let status = if headers.contains_key("x-fail") {
            500
        } else {
            200
        };
        (http::StatusCode::from_u16(status).unwrap(), headers)
    };
    let layer = file.parse::<Config>().unwrap().layer().await.unwrap();
    let app = axum::Router::new().fallback(echo).layer(layer);
    for (headers, remaining) in [
        (&[("x-cost", "60.5")][..], "939"),
        (&[("x-cost", "300.0")], "639"),
        (&[("x-cost", "secret")], "638"),
        (&[("x-cost", "-5")], "637"),
        (&[("x-cost", "500"), ("x-fail", "1")], "637"),
    ] {
        assert_eq!(
            call(&app, "/", headers)
                .await
                .header("x-ratelimit-remaining"),
            remaining
        );
    }
    assert_eq!(
        (logs.count("is not a number"), logs.count("secret")),
        (1, 0)
    );
}
