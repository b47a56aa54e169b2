//! Which requests a rule applies to: by path, method and host, less its exemptions.

use proptest::prelude::*;
use tower_weir::{Quota, RateLimitLayer, Rule, key};

use crate::{
    common::layer,
    support::{
        http::{app, call},
        seeded, yearly,
    },
};

fn closed() -> Rule {
    Rule::new("closed", Quota::per_second(0), key::global())
}

async fn applies(rule: &Rule, target: &str, headers: &[(&str, &str)]) -> bool {
    let app = app(RateLimitLayer::from_rules([rule.clone()]).unwrap());
    call(&app, target, headers).await.status == 429
}

#[tokio::test]
async fn a_rule_matches_its_hosts_in_any_spelling() {
    let rule = closed()
        .host("*.API.example")
        .host("shop.example.")
        .host("[::1]");
    for (host, expected) in [
        ("eu.api.example", true),
        ("a.b.Api.Example.:8443", true),
        ("SHOP.example", true),
        ("[0::1]:80", true),
        ("api.example", false),
        ("myapi.example", false),
        ("eu.api.example.org", false),
        ("www.shop.example", false),
    ] {
        assert_eq!(
            applies(&rule, "/", &[("host", host)]).await,
            expected,
            "{host}"
        );
        assert_eq!(
            applies(&rule, &format!("http://{host}/"), &[]).await,
            expected,
            "{host}"
        );
    }
    assert!(!applies(&rule, "/", &[]).await);
    assert!(
        applies(
            &rule,
            "http://other/",
            &[("host", "other"), ("host", "shop.example")]
        )
        .await
    );
}

#[tokio::test]
async fn a_rule_matches_where_dots_remove_an_empty_segment() {
    let rule = closed().path("/api/login");
    for path in ["/api//../login", "/api/x//../../login", "/api/login//.."] {
        assert!(applies(&rule, path, &[]).await, "{path}");
    }
    assert!(!applies(&rule, "/api/../login", &[]).await);
}

#[tokio::test]
async fn an_exemption_holds_only_if_every_reading_of_the_path_is_exempt() {
    let exempt = ["/healthz", "/static/{*rest}", "/ready/", "/café"];
    let rule = exempt.into_iter().fold(closed(), Rule::exempt_path);
    for path in [
        "/healthz",
        "/healthz?x=..",
        "/static/a/b%20c.css",
        "/static/a/../b",
        "/static/a..b",
        "/ready/",
        "/caf%C3%A9",
    ] {
        assert!(!applies(&rule, path, &[]).await, "{path}");
    }
    for path in [
        "/",
        "/HEALTHZ",
        "/healthz/more",
        "//healthz",
        "/admin/../healthz",
        "/static/../admin",
        "/static/%2e%2e/admin",
        "/static/..%2Fadmin",
        "/static/..;/admin",
        "/static/..\\admin",
        "/static/a%2Fb\\..\\..\\admin",
        "/healthz;/../admin",
    ] {
        assert!(applies(&rule, path, &[]).await, "{path}");
    }
}

#[tokio::test]
async fn paths_can_match_in_any_letter_case() {
    let exact = closed().path("/Über/{*rest}").exempt_path("/Über/Open");
    let loose = exact.clone().ignore_path_case();
    for (path, by_exact, by_loose) in [
        ("/%C3%9Cber/x", true, true),
        ("/%C3%BCBER/x", false, true),
        ("//%C3%BCb%45r/./x", false, true),
        ("/%C3%9Cber/OPEN", true, false),
        ("/other", false, false),
    ] {
        assert_eq!(applies(&exact, path, &[]).await, by_exact, "{path}");
        assert_eq!(applies(&loose, path, &[]).await, by_loose, "{path}");
    }
}

#[test]
fn a_bad_host_or_exempt_path_names_the_rule_and_the_fix() {
    for (rule, fix) in [
        (closed().host("*"), "goes at the start"),
        (closed().host("::1"), "in brackets"),
        (closed().host("a b"), "use letters"),
        (closed().exempt_path("/static/*"), "{*rest}"),
    ] {
        let error = RateLimitLayer::from_rules([rule]).unwrap_err().to_string();
        assert!(
            error.starts_with("rule \"closed\"") && error.contains(fix),
            "{error}"
        );
    }
}

proptest! {
    #![proptest_config(seeded(1_000))]

    /// However a server decodes and normalises an exempt path, the result stays under `/static`.
    #[test]
    fn no_exempt_path_leaves_its_folder(tail in "(/|\\\\|%2f|%5c|\\.\\.|%2e\\.|;|a|admin){1,9}", habits in 0..32u8) {
        let path = format!("/static/{tail}");
        let mut read = path.replace("%2e", ".");
        for (bit, spelling) in ["%2f", "%5c", "\\"].into_iter().enumerate() {
            if habits >> bit & 1 == 1 {
                read = read.replace(spelling, "/");
            }
        }
        let mut segments = Vec::new();
        for segment in read.split('/').skip(1) {
            match if habits & 8 > 0 { segment.split(';').next().unwrap() } else { segment } {
                "" if habits & 16 > 0 => {}
                ".." => drop(segments.pop()),
                segment => segments.push(segment),
            }
        }
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let is_limited = runtime.block_on(applies(&closed().exempt_path("/static/{*rest}"), &path, &[]));
        prop_assert!(is_limited || segments.first() == Some(&"static"), "{path} reads as {segments:?}");
    }
}

#[tokio::test]
async fn paths_match_in_axums_syntax_and_in_every_spelling() {
    let cases: [(&str, &[&str], &[&str]); 6] = [
        (
            "/login",
            &[
                "/login",
                "/login/",
                "//login",
                "/%6cogin",
                "/a/../login",
                "/./login?x",
                "/a/%2e%2e/login",
                "/%2flogin",
                "/../login",
                "/login;x=1",
                "/x/..;/login",
                "/a\\..\\login",
            ],
            &["/", "/logins", "/login/x", "/Login", "/%256cogin"],
        ),
        (
            "/api/{*rest}",
            &["/api/a", "/api/a/b/", "/api/..", "//api/a"],
            &["/api", "/apis/a"],
        ),
        (
            "/users/{id}/posts",
            &[
                "/users/1/posts",
                "/users/a%2Fb/posts",
                "//users/a%2Fb/posts",
                "/users//posts",
            ],
            &["/users/posts", "/users/1/2/posts"],
        ),
        (
            "/files/v{n}.json",
            &["/files/v1.json"],
            &["/files/v.json", "/files/1.json"],
        ),
        (
            "/{{a}}/caf\u{e9}",
            &["/%7Ba%7D/caf%C3%A9"],
            &["/a/caf%C3%A9"],
        ),
        ("/", &["/", "//", "/a/.."], &["/a"]),
    ];
    for (pattern, matching, others) in cases {
        let app = app(layer([
            Rule::new("closed", yearly(0), key::global()).path(pattern)
        ]));
        for (paths, status) in [(matching, 429), (others, 200)] {
            for path in paths {
                assert_eq!(
                    call(&app, path, &[]).await.status,
                    status,
                    "{path} against {pattern}"
                );
            }
        }
    }
}

#[tokio::test]
async fn every_matching_rule_applies_once() {
    let rule = |name, path| Rule::new(name, yearly(1), key::global()).path(path);
    let app = app(layer([
        rule("exact", "/a/b"),
        rule("capture", "/a/{x}"),
        rule("rest", "/{*rest}"),
        rule("other", "/c"),
    ]));
    assert_eq!(call(&app, "/a/b/", &[]).await.status, 200);
    assert_eq!(
        call(&app, "/a/b", &[]).await.json()["violated-policies"],
        serde_json::json!(["exact", "capture", "rest"])
    );
}

#[cfg(feature = "axum")]
#[tokio::test]
async fn paths_are_whole_under_nested_routers_and_get_covers_head() {
    use axum::{Router, routing::get};
    let limit = || {
        layer([Rule::new("read", yearly(2), key::global())
            .path("/v1/items/{id}")
            .methods([http::Method::GET])])
    };
    let items = || Router::new().route("/items/{id}", get(|| async {}).post(|| async {}));
    for app in [
        Router::new().nest("/v1", items().layer(limit())),
        Router::new().nest("/v1", items()).layer(limit()),
    ] {
        for (target, status) in [
            ("/v1/items/1", 200),
            ("HEAD /v1/items/2", 200),
            ("HEAD /v1/items/3", 429),
            ("POST /v1/items/1", 200),
        ] {
            assert_eq!(call(&app, target, &[]).await.status, status, "{target}");
        }
    }
}

#[cfg(feature = "axum")]
#[tokio::test]
async fn requests_are_exempt_by_closure_or_network() {
    use crate::support::http::{from_peer, request, send};
    let office = key::ClientIp::new().within(["10.0.0.0/8"]).unwrap();
    let app = app(layer([Rule::new("closed", yearly(0), key::global())
        .exempt(office)
        .exempt(|req| req.uri.path() == "/health")]));
    for (peer, path, status) in [
        ("10.1.1.1", "/", 200),
        ("192.0.2.1", "/health", 200),
        ("192.0.2.1", "/", 429),
    ] {
        assert_eq!(
            send(&app, from_peer(peer, request(path, &[]))).await.status,
            status
        );
    }
}
