//! A mistake in the file gets its line and a fix, and shows no secret.

use tower_weir::config::Config;

use crate::common::{config, load};

#[test]
fn what_is_wrong_is_refused_with_its_line_and_a_suggestion() {
    let cases = [
        ("limt = '1/s'", 4, "did you mean `limit`?"),
        ("algorithm = 'slidng-log'", 4, "did you mean `sliding-log`?"),
        ("algorithm = 'fixed-window'\nburst = 5", 5, "has no burst"),
        (
            "algorithm = 'sliding-buckets'\nbuckets = 99999",
            5,
            "use 1 to 1024",
        ),
        ("[[rule]]\nname = 'a'\nlimit = '1/s'", 5, "rename one"),
        ("[[rule]]\nname = 'b'", 4, "add one, such as"),
        (
            "[[rule]]\nname = 'b'\nlimit = 100",
            6,
            "such as \"100/min\"",
        ),
        (
            "[[rule]]\nname = 'b'\nlimit = ['1/s', '9/min']\nburst = 2",
            7,
            "unclear which limit",
        ),
        ("methods = ['PSOT']", 4, "did you mean `POST`?"),
        ("key = 'x-api-key'", 4, "header:NAME"),
        ("key = 'header:a b'", 4, "not a header name"),
        ("path = '/users/:id'", 4, "{name}"),
        ("overload = 'delay'", 4, "max_wait = \"2s\""),
        ("max_wait = '2s'", 4, "overload = \"delay\""),
        ("overload = 'delay'\nmax_wait = 2", 5, "add a unit"),
        ("priority = 'low'", 4, "overload = \"shed\""),
        ("exempt = ['10.0.0.0/33']", 4, "write a CIDR"),
        ("max_in_flight = 3", 3, "second rule"),
        ("shared = true", 4, "add `max_in_flight`"),
        (
            "[[rule.tier]]\nkeys = ['192.0.2.1']\nmax_in_flight = 5",
            6,
            "is no cap",
        ),
        ("[[rule.tier]]\nkeys = ['192.0.2.1']", 4, "this is missing"),
        ("fair_by = 'bearer'", 4, "raise the burst"),
        ("fair_by = 'global'", 4, "one tenant"),
        ("fair_by = 'tenant'", 4, "header:NAME"),
        (
            "fair_by = 'ip'\nalgorithm = 'sliding-log'",
            4,
            "use a token bucket",
        ),
        ("fair_by = 'ip'\nblock_for = '1s'", 5, "block them all"),
        ("weights = { a = 2 }", 4, "add `fair_by`"),
        (
            "burst = 9\nfair_by = 'ip'\nweights = { a = 2 }",
            6,
            "list addresses",
        ),
        (
            "burst = 9\nfair_by = 'bearer'\nweights = { a = 0 }",
            6,
            "1 or more",
        ),
        (
            "burst = 9\nfair_by = 'host'\nweights = { a = 1, A = 2 }",
            6,
            "same tenant",
        ),
        ("path = \u{201c}/a\u{201d}", 4, "straight quotes"),
        (
            "[[rule.tier]]\nlimit = '2/s'\nkeys = ['${WEIR_TEST_UNSET}']",
            6,
            "\"WEIR_TEST_UNSET\" is not set",
        ),
        ("[store]\non_failure = 'open'", 5, "add redis"),
        ("cost = 10", 4, "can never fit"),
        ("path = '/a/{id:[0-9]+}'", 4, "takes no pattern"),
        ("upstream = 'http://127.0.0.1'", 4, "move it above"),
        ("[store]\nnamespace = '${WEIR_TEST_UNSET}'", 5, "is not set"),
        ("path = []", 4, "remove it"),
        (
            "key = 'bearer'\nfallback_key = 'ip'\n[[rule.tier]]\nlimit = '2/s'\nkeys = '192.0.2.1'",
            8,
            "not of `fallback_key`",
        ),
        ("host = 'https://a.example'", 4, "no scheme"),
        ("host = 'a.example:8080'", 4, "leave out the port"),
        ("host = 'a.*.example'", 4, "goes at the start"),
        ("host = 'bücher.example'", 4, "Punycode"),
        ("host = []", 4, "remove it"),
        ("exempt_paths = 'healthz'", 4, "start it with '/'"),
        ("ignore_path_case = true", 4, "add one"),
        ("ignore_key_case = true", 4, "has no letters"),
        ("key = 'query:'", 4, "write the name alone"),
        ("key = 'cookie:a=b'", 4, "write the name alone"),
        ("key = 'cookie'", 4, "did you mean `cookie:NAME`?"),
        ("count_statuses = ['40x']", 4, "such as \"4xx\""),
        ("count_statuses = ['403-401']", 4, "a range such as"),
        ("count_statuses = []", 4, "nothing would count"),
        (
            "adjust = 'count-only-failures'\ncount_statuses = 401",
            5,
            "keep one",
        ),
        ("key = 'bearer'\nipv4_prefix = 24", 5, "move it above"),
        (
            "burst\u{a0}= 5",
            4,
            "no-break (non-breaking) space (U+00A0)",
        ),
        ("key =\u{a0}'ip'", 4, "U+00A0"),
        ("\u{200b}key = 'ip'", 4, "zero-width space (U+200B)"),
        #[cfg(feature = "calendar")]
        ("time_zone = 'Europe/Berlin'", 4, "this is for a month"),
        #[cfg(feature = "calendar")]
        (
            "resets_at = '2026-01-31T10:00:00Z'",
            4,
            "only a month or a fixed window",
        ),
        (
            "[store]\nsqlite = 'a.db'\nredis = 'redis://a'",
            5,
            "keep one store",
        ),
        ("[store]\npostgres = 'a.db'", 5, "write postgres://"),
        ("[stor]", 4, "did you mean `store`?"),
    ];
    for (lines, line, hint) in cases {
        let error = format!("[[rule]]\nname = 'a'\nlimit = '1/s'\n{lines}")
            .parse::<Config>()
            .unwrap_err()
            .to_string();
        assert!(
            error.starts_with(&format!("line {line}: ")) && error.contains(hint),
            "{lines}\n{error}"
        );
    }
}

#[cfg(feature = "redis")]
#[test]
fn passwords_stay_out_of_errors_and_descriptions() {
    for text in [
        "[store]\nredis = 'redis://:s3cret@127.0.0.1'",
        "[store]\nredis = 'redis://:s3cret@127.0.0.1:port'",
        "[store]\nredis = redis://:s3cret@127.0.0.1",
        "[[rule]]\nname = 'a'\ntier = ['s3cret']",
        "store = 'redis://:s3cret@127.0.0.1'",
    ] {
        let config = text.parse::<Config>();
        let shown = format!(
            "{config:?} {}",
            config.as_ref().map(Config::to_string).unwrap_or_default()
        );
        assert!(!shown.contains("s3cret"), "{shown}");
    }
    let leased = "[store]\nredis = 'redis://127.0.0.1'\nlease = '1s'\n[[rule]]\nname = 'a'\nlimit = '1/s'\nalgorithm = 'sliding-log'";
    assert!(
        leased
            .parse::<Config>()
            .unwrap_err()
            .to_string()
            .contains("cannot be leased")
    );
}

#[test]
fn headers_that_no_proxy_is_trusted_to_set_are_pointed_out() {
    let error = load(b"forwarded_header = 'cf-connecting-ip'").unwrap_err();
    assert!(error.contains("add `trusted_proxies`"), "{error}");
    let words = load(b"[[rule]]\nname = 'a'\nlimit = '9/s'\ncost = 'header:x-cost'").unwrap();
    assert!(words.contains("as no proxy is trusted"), "{words}");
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
