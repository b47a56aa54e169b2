//! `when` and `unless`, which say who a rule is for.

use proptest::prelude::*;

use crate::{
    common::{Headers, figures, serve_rule},
    support::{http::call, seeded},
};

#[tokio::test]
async fn when_holds_if_any_reading_matches_and_unless_only_if_all_do() {
    // A request can often be read in several ways. The flags say whether any reading matches, and whether all
    // do.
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
            let app = serve_rule(&format!("{path}\n{field} = {{ {condition} }}")).await;
            applies.push(!figures(&app, "192.0.2.1", target, headers).await[0].is_empty());
        }
        assert_eq!(
            [applies[0], !applies[1]],
            expected,
            "{condition} on {target}, {headers:?}"
        );
    }
    let app = serve_rule("ignore_key_case = true\nwhen = { 'query:f' = ['Csv', 'X*'] }").await;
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
            let app = serve_rule(&format!("key = 'global'\nwhen = {{ 'query:q' = '{pattern}' }}")).await;
            call(&app, &format!("/?q={text}"), &[]).await
        });
        prop_assert_eq!(!reply.header("x-ratelimit-limit").is_empty(), matches_slowly(pattern.as_bytes(), text.as_bytes()));
    }
}
