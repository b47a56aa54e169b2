//! The file's ways to say who a rule is for: conditions, plans, path parameters and prefixes.

mod support;

use axum::Router;
use proptest::prelude::*;
use support::{
    http::{app, call, from_peer, request, send},
    seeded,
};
use tower_weir::{Key, config::Config, key};

/// Cargo sets it for every test, to `tower-weir`.
const SECRET: &str = "${CARGO_PKG_NAME}";

type Headers<'a> = &'a [(&'a str, &'a str)];

fn config(fields: &str) -> Result<Config, String> {
    let text = format!(
        "trusted_proxies = ['10.0.0.1']\n[[rule]]\nname = 'a'\nlimit = '1000/day'\n{fields}"
    );
    text.parse()
        .map_err(|error: tower_weir::Error| error.to_string())
}

async fn serve(fields: &str) -> Router {
    app(config(fields).unwrap().layer().await.unwrap())
}

/// The limit that the request is under, and what it leaves. Both are empty if the rule does not apply.
async fn figures(app: &Router, peer: &str, target: &str, headers: Headers<'_>) -> [String; 2] {
    let reply = send(app, from_peer(peer, request(target, headers))).await;
    ["x-ratelimit-limit", "x-ratelimit-remaining"].map(|it| reply.header(it))
}

#[tokio::test]
async fn when_holds_if_any_reading_matches_and_unless_only_if_all_do() {
    // The two flags are whether some reading matches, and whether all do.
    let cases: [(&str, &str, Headers<'_>, [bool; 2]); 30] = [
        ("'query:f' = ['csv', 'xls*']", "/?f=csv", &[], [true; 2]),
        (
            "'query:f' = ['csv', 'xls*']",
            "/?%66=%78lsx&f=csv",
            &[],
            [true; 2],
        ),
        (
            "'query:f' = ['csv', 'xls*']",
            "/?f=json&f=csv",
            &[],
            [true, false],
        ),
        (
            "'query:f' = ['csv', 'xls*']",
            "/?f=CSV&g=csv",
            &[],
            [false; 2],
        ),
        ("'query:f' = '*'", "/?f", &[], [true; 2]),
        ("'query:f' = '*'", "/", &[], [false; 2]),
        (
            "'query:n' = 7, 'query:on' = true",
            "/?n=7&on=true",
            &[],
            [true; 2],
        ),
        ("'query:n' = 7, 'header:x' = '*'", "/?n=7", &[], [false; 2]),
        (
            "'header:X' = '*bot*'",
            "/",
            &[("x", "a bot, of sorts")],
            [true; 2],
        ),
        (
            "'header:x' = 'a'",
            "/",
            &[("x", "a"), ("x", "b")],
            [true, false],
        ),
        (
            "'header:x' = '${CARGO_PKG_NAME}'",
            "/",
            &[("x", "tower-weir")],
            [true; 2],
        ),
        (
            "'cookie:s' = 'a b'",
            "/",
            &[("cookie", "t=1; s=\"a%20b\"")],
            [true; 2],
        ),
        (
            "'cookie:s' = 'a'",
            "/",
            &[("cookie", "s=b"), ("cookie", "s=a")],
            [true, false],
        ),
        (
            "bearer = 'sk-*'",
            "/",
            &[("authorization", "bearer  sk-1")],
            [true; 2],
        ),
        (
            "bearer = '*'",
            "/",
            &[
                ("authorization", "Bearer a"),
                ("authorization", "Basic YQ=="),
            ],
            [true, false],
        ),
        (
            "basic = 'ann'",
            "/",
            &[("authorization", "Basic YW5uOng=")],
            [true; 2],
        ),
        (
            "host = '*.Shop.example'",
            "/",
            &[("host", "A.shop.example.:80")],
            [true; 2],
        ),
        (
            "host = 'a.example'",
            "http://b.example/",
            &[("host", "a.example")],
            [true, false],
        ),
        ("ip = ['192.0.2.0/24']", "/", &[], [true; 2]),
        (
            "ip = '198.51.100.1'",
            "/",
            &[("x-forwarded-for", "198.51.100.1")],
            [false; 2],
        ),
        ("path = '/static/*'", "/static/a", &[], [true; 2]),
        ("path = '/static/*'", "/static/../admin", &[], [true, false]),
        ("path = '/health/'", "/health/", &[], [true; 2]),
        ("path = '/café'", "/caf%C3%A9", &[], [true; 2]),
        ("path = '/café/*'", "/caf%C3%A9/a", &[], [true; 2]),
        ("'param:org' = 'acme'", "/orgs/%61cme/x", &[], [true; 2]),
        (
            "'param:org' = 'acme'",
            "/orgs/r1//../../acme/x",
            &[],
            [true, false],
        ),
        (
            "'param:org' = 'r1'",
            "/orgs/r1//../../acme/x",
            &[],
            [true, false],
        ),
        (
            "'param:org' = 'acme'",
            "/orgs/r1/a%2Fb\\..\\..\\acme/x",
            &[],
            [true, false],
        ),
        (
            "'param:org' = 'acme'",
            "/orgs/acme/../other/x",
            &[],
            [true, false],
        ),
    ];
    for (condition, target, headers, expected) in cases {
        let path = if condition.contains("param") {
            "path = '/orgs/{org}/{*rest}'"
        } else {
            ""
        };
        let mut applies = Vec::new();
        for field in ["when", "unless"] {
            let app = serve(&format!("{path}\n{field} = {{ {condition} }}")).await;
            applies.push(!figures(&app, "192.0.2.1", target, headers).await[0].is_empty());
        }
        assert_eq!(
            [applies[0], !applies[1]],
            expected,
            "{condition} on {target}, {headers:?}"
        );
    }
    let app = serve("ignore_key_case = true\nwhen = { 'query:f' = ['Csv', 'X*'] }").await;
    for target in ["/?f=CSV", "/?f=xLS"] {
        assert_eq!(figures(&app, "192.0.2.1", target, &[]).await[0], "1000");
    }
}

fn matches_slowly(pattern: &[u8], text: &[u8]) -> bool {
    match pattern {
        [] => text.is_empty(),
        [b'*', rest @ ..] => (0..=text.len()).any(|at| matches_slowly(rest, &text[at..])),
        [first, rest @ ..] => text.first() == Some(first) && matches_slowly(rest, &text[1..]),
    }
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn a_wildcard_stands_for_any_text(pattern in "[ab*]{1,6}", text in "[ab]{0,6}") {
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let reply = runtime.block_on(async {
            let app = serve(&format!("key = 'global'\nwhen = {{ 'query:q' = '{pattern}' }}")).await;
            call(&app, &format!("/?q={text}"), &[]).await
        });
        prop_assert_eq!(!reply.header("x-ratelimit-limit").is_empty(), matches_slowly(pattern.as_bytes(), text.as_bytes()));
    }
}

#[tokio::test]
async fn a_plan_that_a_client_could_send_is_believed_only_from_a_trusted_proxy() {
    let pro = [
        ("x-plan", "pro"),
        ("cookie", "plan=pro"),
        ("authorization", "Basic cHJvOg=="),
        ("host", "PRO"),
    ];
    for (by, from_anyone) in [
        ("header:x-plan", "1000"),
        ("query:plan", "1000"),
        ("cookie:plan", "1000"),
        ("basic", "1000"),
        ("host", "5000"),
    ] {
        let app = serve(&format!(
            "key = 'global'\ntier_by = '{by}'\n[[rule.tier]]\nkeys = 'pro'\nlimit = '5000/day'"
        ))
        .await;
        assert_eq!(
            figures(&app, "192.0.2.1", "/?plan=pro", &pro).await[0],
            from_anyone,
            "{by}"
        );
        assert_eq!(
            figures(&app, "10.0.0.1", "/?plan=pro", &pro).await,
            ["5000", "4998"],
            "{by}"
        );
        let repeated = [
            ("x-plan", "free"),
            ("cookie", "plan=free"),
            ("authorization", "Basic YQ=="),
            ("host", "a"),
        ];
        assert_eq!(
            figures(
                &app,
                "10.0.0.1",
                "/?plan=pro&plan=free",
                &[pro, repeated].concat()
            )
            .await[0],
            "1000",
            "{by}"
        );
    }
}

#[tokio::test]
async fn every_spelling_of_a_path_parameter_is_one_key_in_the_file_and_in_rust() {
    const PATH: &str = "/orgs/{org}/{*rest}";
    let in_rust = key::param(PATH, "org").unwrap();
    let of = |path: &str| in_rust(&request(path, &[]).into_parts().0);
    let config = config(&format!(
        "path = ['{PATH}', '/v2/org-{{org}}.json']\nkey = 'param:org'"
    ))
    .unwrap();
    let app = app(config.layer().await.unwrap());
    let acme = [
        "/orgs/acme/a",
        "/orgs/%61cme/b/c",
        "//orgs//acme/a",
        "/orgs/./acme/a",
        "/x/../orgs/acme/a",
        "/orgs/acme;v=2/a",
        "/orgs/%2561cme/a",
        "/orgs/acme%2F/a",
        "/orgs%2Facme/a",
    ];
    let in_doubt = ["/orgs/r1//../../acme/x", "/orgs/r2/a%2Fb\\..\\..\\acme/x"];
    assert_eq!(in_doubt.map(of), [0; 2].map(|_| of("/orgs/a/../b/x")));
    for (value, paths) in [
        ("acme", &acme[..]),
        (
            "7",
            &["/orgs/7/a", "/orgs/007/a", "/orgs/+7/a", "/orgs/%37/a"],
        ),
        ("0", &["/orgs/000/a"]),
        ("Acme", &["/orgs/Acme/a"]),
    ] {
        for (used, path) in (1..).zip(paths) {
            assert_eq!(of(path), Some(Key::from(value)), "{path}");
            assert_eq!(
                figures(&app, "192.0.2.1", path, &[]).await[1],
                (1_000 - used).to_string(),
                "{path}"
            );
        }
        assert_eq!(config.key("a", &[value]).unwrap(), Key::from(value));
    }
    assert_eq!(
        figures(&app, "192.0.2.1", "/v2/org-07.json", &[]).await[1],
        "995"
    );
    assert_eq!(config.key("a", &["07"]).unwrap(), Key::from("7"));
    // Servers disagree on whose these are, so they cannot each have a quota.
    assert_eq!(of("/orgs/acme/../one/a"), of("/orgs/acme/../two/a"));
    assert!(of("/orgs/acme/../one/a").is_some() && of("/users/acme/a").is_none());
    assert!(key::param(PATH, "user").is_err() && key::param("orgs", "org").is_err());

    let app = serve("path = '/Orgs/{Org}'\nignore_path_case = true\nkey = 'param:Org'").await;
    for (path, left) in [("/orgs/acme", "999"), ("/ORGS/ACME/", "998")] {
        assert_eq!(figures(&app, "192.0.2.1", path, &[]).await[1], left);
    }
}

#[tokio::test]
async fn a_prefix_in_a_rule_holds_for_that_rule_alone() {
    let config =
        config("ipv4_prefix = 24\nipv6_prefix = 32\n[[rule]]\nname = 'b'\nlimit = '2000/day'")
            .unwrap();
    let layer = config.layer().await.unwrap();
    let (limits, app) = (layer.handle(), app(layer));
    for peers in [
        ["192.0.2.1", "192.0.2.2"],
        ["2001:db8:1::1", "2001:db8:2::1"],
    ] {
        for peer in peers {
            figures(&app, peer, "/", &[]).await;
        }
        for (rule, used) in [("a", 2), ("b", 1)] {
            let usage = limits
                .usage(rule, config.key(rule, &peers[..1]).unwrap())
                .await;
            assert_eq!(usage.unwrap()[0].used(), used);
        }
    }
}

#[test]
fn the_description_shows_no_value_and_notes_an_unless_that_any_client_could_meet() {
    for (condition, is_open) in [
        ("'header:x' = 'hush'".to_owned(), true),
        ("'header:x' = '*', path = '/hush'".to_owned(), true),
        (format!("'header:x' = ['{SECRET}', 'hush']"), true),
        ("ip = '0.0.0.0/0'".to_owned(), true),
        (format!("'header:x' = '{SECRET}'"), false),
        ("'header:x' = 'hush', ip = '192.0.2.0/24'".to_owned(), false),
    ] {
        let words = config(&format!("unless = {{ {condition} }}"))
            .unwrap()
            .to_string();
        assert_eq!(words.contains("any client can meet"), is_open, "{words}");
        assert!(
            !["hush", "tower-weir", "192.0.2"]
                .iter()
                .any(|it| words.contains(it)),
            "{words}"
        );
    }
}

#[test]
fn a_mistake_gets_its_line_and_a_fix_and_shows_no_value() {
    let tier = "\n[[rule.tier]]\nkeys = 'pro'\nlimit = '9/s'";
    for (fields, fix) in [
        ("when = {}".to_owned(), "it is empty"),
        ("when = 'hush'".to_owned(), "expected a map"),
        ("when = { 'hedaer:x' = 'hush' }".to_owned(), "header:NAME"),
        ("when = { 'header:x' = [] }".to_owned(), "the list is empty"),
        (
            "when = { 'header:x' = ['hush', ''] }".to_owned(),
            "a value is empty",
        ),
        (
            "when = { 'header:x' = { is = 'hush' } }".to_owned(),
            "text in quotes",
        ),
        (
            "unless = { 'header:x' = 'hush${WEIR_TEST_UNSET}' }".to_owned(),
            "is not set",
        ),
        ("unless = { ip = 'hush' }".to_owned(), "write a CIDR"),
        ("unless = { global = 'hush' }".to_owned(), "nothing to test"),
        ("key = 'jwt:sub'".to_owned(), "only `weir` verifies"),
        ("key = 'param:org'".to_owned(), "the rule's `path`"),
        (
            "key = 'param:org'\npath = ['/{org}', '/{id}/a']".to_owned(),
            "has no parameter",
        ),
        ("tier_by = 'header:x'".to_owned(), "[[rule.tier]]"),
        (format!("tier_by = ['host', 'ip']{tier}"), "name one value"),
        ("ipv4_prefix = 33".to_owned(), "1 to 32"),
        (
            "ipv6_prefix = 48\nkey = 'bearer'".to_owned(),
            "above the first table",
        ),
    ] {
        let error = config(&fields).unwrap_err();
        assert!(
            error.starts_with("line 5") && error.contains(fix) && !error.contains("hush"),
            "{fields}: {error}"
        );
    }
}
