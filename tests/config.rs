//! The configuration file.

mod support;

use std::io::Write;

use futures_util::future::join_all;
use proptest::prelude::*;
use support::{
    http::{app, call, passes, request, send},
    secs, seeded,
};
use tower_weir::config::Config;

const SAMPLE: &str = include_str!("../examples/weir.toml");

async fn serve(text: &str) -> axum::Router {
    app(text.parse::<Config>().unwrap().layer().await.unwrap())
}

fn load(bytes: &[u8]) -> Result<String, String> {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(bytes).unwrap();
    Config::load(file.path())
        .map(|config| config.to_string())
        .map_err(|error| error.to_string())
}

async fn from(app: &axum::Router, peer: &str, target: &str, headers: &[(&str, &str)]) -> u16 {
    let mut request = request(target, headers);
    request
        .extensions_mut()
        .insert(std::net::SocketAddr::new(peer.parse().unwrap(), 1));
    send(app, request).await.status
}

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
async fn a_cap_in_a_file_can_queue() {
    let rule = "[[rule]]\nname = 'a'\nkey = 'global'\nmax_in_flight = 1\noverload = 'delay'\nmax_wait = '2500ms'\npriority = 'high'";
    let layer = rule.parse::<Config>().unwrap().layer().await.unwrap();
    let app =
        (axum::Router::new().fallback(async || tokio::time::sleep(secs(1)).await)).layer(layer);
    let replies = join_all((0..4).map(|_| call(&app, "/", &[]))).await;
    let statuses: Vec<_> = replies.iter().map(|reply| reply.status).collect();
    assert_eq!(statuses, [200, 200, 200, 429]);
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
async fn another_spelling_of_a_key_gets_no_new_quota() {
    let rule =
        |key| format!("[[rule]]\nname = 'a'\nlimit = '2/day'\nmissing_key = 'skip'\nkey = '{key}'");
    for key in ["bearer", "header:authorization", "path"] {
        let (app, mut passed) = (serve(&rule(key)).await, 0);
        for index in 0..5 {
            let decoy = format!("Bearer {index}");
            let lines = [("authorization", &*decoy), ("authorization", "Bearer real")];
            passed += passes(&app, 1, &format!("/login;{index}"), &lines).await;
        }
        assert_eq!(passed, 2, "{key}");
    }
}

#[test]
fn headers_that_no_proxy_is_trusted_to_set_are_pointed_out() {
    let error = load(b"forwarded_header = 'cf-connecting-ip'").unwrap_err();
    assert!(error.contains("add `trusted_proxies`"), "{error}");
    let words = load(b"[[rule]]\nname = 'a'\nlimit = '9/s'\ncost = 'header:x-cost'").unwrap();
    assert!(words.contains("as no proxy is trusted"), "{words}");
}

#[test]
fn it_embeds_in_json_and_yaml_settings() {
    #[derive(serde::Deserialize)]
    struct Settings {
        limits: Config,
    }
    let toml = "[[rule]]\nname = 'a'\nlimit = ['9/min', '2/s']\ncost = 2"
        .parse::<Config>()
        .unwrap()
        .to_string();
    let json = r#"{"limits": {"rule": [{"name": "a", "limit": ["9/min", "2/s"], "cost": 2}]}}"#;
    let yaml = "limits:\n  rule:\n    - name: a\n      limit: [9/min, 2/s]\n      cost: 2\n";
    assert_eq!(
        serde_json::from_str::<Settings>(json)
            .unwrap()
            .limits
            .to_string(),
        toml
    );
    assert_eq!(
        serde_norway::from_str::<Settings>(yaml)
            .unwrap()
            .limits
            .to_string(),
        toml
    );
    let error = serde_json::from_str::<Settings>(&json.replace("9/min", "9/mn"))
        .err()
        .unwrap()
        .to_string();
    assert!(
        error.contains("rule \"a\"") && error.contains("9/mn"),
        "{error}"
    );
}

#[test]
fn marks_line_endings_and_utf16_read_the_same() {
    let clean = load(SAMPLE.as_bytes());
    assert!(clean.is_ok());
    for text in [
        SAMPLE.to_owned(),
        SAMPLE.replace('\n', "\r\n"),
        format!("\u{feff}{SAMPLE}"),
    ] {
        assert_eq!(load(text.as_bytes()), clean);
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            assert_eq!(
                load(&text.encode_utf16().flat_map(order).collect::<Vec<_>>()),
                clean
            );
        }
    }
    assert!(
        load(b"\n\n# caf\xe9")
            .unwrap_err()
            .contains("line 3: this is not UTF-8")
    );
}

#[test]
fn a_file_past_the_size_limit_is_refused_without_reading_it_all() {
    assert!(
        load(&[b'#'; (1 << 20) + 1])
            .unwrap_err()
            .contains("larger than 1 MiB")
    );
    #[cfg(unix)]
    assert!(
        Config::load("/dev/zero")
            .unwrap_err()
            .to_string()
            .contains("larger than 1 MiB")
    );
}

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

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn a_damaged_file_is_read_or_refused_with_a_line(damage in prop::collection::vec((0..SAMPLE.len(), any::<u8>()), 1..4)) {
        let mut bytes = SAMPLE.as_bytes().to_vec();
        damage.into_iter().for_each(|(index, byte)| bytes[index] = byte);
        prop_assert!(load(&bytes).err().is_none_or(|error| error.contains(", line ")));
    }
}

const EVERYDAY: &str = r#"
ipv4_prefix = 24

[[rule]]
name = "api"
host = ["*.api.example", "api.example"]
path = "/v1/{*rest}"
exempt_paths = ["/v1/healthz", "/v1/static/{*rest}"]
ignore_path_case = true
key = "query:api_key"
fallback_key = "ip"
ignore_key_case = true
limit = ["1/week", "1/90min"]
algorithm = "fixed-window"

[[rule.tier]]
keys = "ACME"
limit = "3/day"

[[rule]]
name = "login"
path = "/login"
key = ["basic", "cookie:site"]
limit = "1/h"
count_statuses = [302, "4XX", "500-502"]

[[rule]]
name = "sites"
path = "/site"
key = "header:host"
limit = "1/h"

[[rule.tier]]
keys = ["Big.Example:443", "big.example"]
limit = "2/h"
"#;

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

#[test]
fn every_everyday_setting_is_described() {
    let words = load(EVERYDAY.as_bytes()).unwrap();
    for sentence in [
        "IPv4 addresses in the same /24 network are one client.",
        "for each value of the query parameter api_key, in any letter case, or else each client address.",
        "The count of 1 per 7 days resets on Thursdays, at 00:00 UTC.",
        "The count of 1 per 90 minutes resets every 90 minutes, counted from 00:00 UTC.",
        "The count of 3 per day resets at 00:00 UTC.",
        "on /v1/{*rest}, for the host *.api.example or api.example.",
        "Exempts /v1/healthz and /v1/static/{*rest}.",
        "Paths match in any letter case.",
        "each user name in Basic authentication and each value of the cookie site.",
        "Only responses of 302 or 400 to 499 or 500 to 502 count; any other is refunded.",
    ] {
        assert!(words.contains(sentence), "no {sentence} in\n{words}");
    }
    let error = load(b"\nipv4_prefix = 33").unwrap_err();
    assert!(
        error.contains("line 2: ") && error.contains("use 1 to 32"),
        "{error}"
    );
}

#[cfg(feature = "calendar")]
#[tokio::test(start_paused = true)]
async fn months_zones_and_billing_dates_need_no_closure() {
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

fn rule_with(fields: &str) -> String {
    format!("[[rule]]\nname = 'a'\nkey = 'bearer'\n{fields}\n")
}

#[tokio::test]
async fn a_cost_in_a_header_is_rounded_up_and_one_that_is_no_number_is_logged() {
    let logs = support::logs::Logs::capture();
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

#[tokio::test]
async fn the_description_says_what_will_be_charged() {
    let tier = "[[rule.tier]]\nkeys = 'k'\nlimit = '40/d'";
    for (fields, words) in [
        (
            &*format!("limit = '100/d'\ncost = 50\n{tier}"),
            "Warning: a cost of 50 can never fit in 40 per day",
        ),
        (
            &format!("limit = '10/d'\ncost = 30\n{tier}"),
            "Warning: a cost of 30 can never fit in 10 per day",
        ),
        (
            "limit = '9/d'\ncost = 0\nadjust = 'header:x-cost'",
            "A request costs 1",
        ),
        (
            "limit = '9/d'\ncost = 50\noverload = 'allow'",
            "requests pass, and are still counted",
        ),
        (
            "limit = '5_000_000_000/d'\nalgorithm = 'fixed-window'",
            "5000000000 per day (fixed window)",
        ),
        #[cfg(feature = "body-cost")]
        (
            "limit = '9/d'\nadjust = ['body:a.b', 'bytes']",
            "is a.b in the body, plus the bytes sent.",
        ),
    ] {
        let description = load(rule_with(fields).as_bytes()).unwrap();
        assert!(description.contains(words), "{description}");
    }
    for (fields, why) in [
        ("limit = '5_000_000_000/d'", "needs a fixed window"),
        (
            "limit = '9/d'\noverload = 'allow'\nblock_for = '1h'",
            "refuses and delays nothing",
        ),
        ("limit = '9/d'\nadjust = 'byte'", "bytes"),
    ] {
        let error = load(rule_with(fields).as_bytes()).unwrap_err();
        assert!(error.contains(why), "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_cap_takes_tiers_and_can_be_shared_but_then_cannot_adapt() {
    let file = |fields: &str| {
        format!(
            "[[rule]]\nname = 'jobs'\nkey = 'bearer'\nmax_in_flight = 2\n{fields}\n\
             [[rule.tier]]\nkeys = ['pro']\nmax_in_flight = 5\n[[rule.tier]]\nkeys = ['staff']\nlimit = 'unlimited'\n"
        )
    };
    for (fields, words) in [
        ("", "get 5 in flight"),
        ("shared = true", "each server has a cap of its own"),
    ] {
        let config: Config = file(fields).parse().unwrap();
        assert!(config.to_string().contains(words), "{config}");
        let app = support::caps::endless(config.layer().await.unwrap());
        let held =
            join_all(["free", "pro", "staff"].map(|it| support::caps::hold(&app, it, 9))).await;
        assert_eq!(held.iter().map(Vec::len).collect::<Vec<_>>(), [2, 5, 9]);
    }
    for (text, why) in [
        (
            file("shared = true\nmin_in_flight = 1"),
            "a shared cap cannot",
        ),
        (file("shared = true\nfair_by = 'ip'"), "a shared cap cannot"),
        (file("min_in_flight = 1"), "one size for all"),
        (file("") + "max_in_flight = 9", "either `max_in_flight`"),
        (
            file("").replace("'unlimited'", "'9/s'"),
            "this rule is a cap",
        ),
        (file("").replace("= 5", "= 5\nburst = 9"), "no burst"),
    ] {
        let error = load(text.as_bytes()).unwrap_err();
        assert!(error.contains(why), "{error}");
    }
}
