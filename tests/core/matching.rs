//! Matching by host, exempt paths, and letter case in paths.

use proptest::prelude::*;
use tower_weir::{Quota, RateLimitLayer, Rule, key};

use crate::support::{
    http::{app, call},
    seeded,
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

    /// Whichever of the odd spellings a server honours, an exempt path does not lead it to `/admin`.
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
