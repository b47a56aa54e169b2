//! The ready-made keys, and requests that have no key.

use base64::{Engine, engine::general_purpose as engines};
use http::request::Parts;
use proptest::prelude::*;
use tower_weir::{
    Key, MissingKey, RateLimitLayer, Rule,
    key::{self, ClientIp},
};

use crate::support::{
    http::{app, call, from_peer, passes, request},
    seeded, yearly,
};

fn head(target: &str, headers: &[(&str, &str)]) -> Parts {
    request(target, headers).into_parts().0
}

fn basic(credentials: impl AsRef<[u8]>) -> String {
    format!("Basic {}", engines::STANDARD.encode(credentials))
}

#[test]
fn every_spelling_of_a_host_is_one_key() {
    let spellings = [
        "a.example",
        "A.example",
        "a.example:80",
        "a.example.",
        "A.EXAMPLE.:8443",
    ];
    for extract in [
        &key::host() as &dyn Fn(&Parts) -> _,
        &key::header("Host").unwrap(),
    ] {
        for host in spellings {
            assert_eq!(
                extract(&head("/", &[("host", host)])),
                Some("a.example".into())
            );
            // HTTP/2 has the host in the target, and there it overrides the header.
            let target = format!("http://user@{host}/");
            assert_eq!(
                extract(&head(&target, &[("host", "b")])),
                Some("a.example".into())
            );
        }
        assert_eq!(
            extract(&head("/", &[("host", "[0:0::A]:80")])),
            Some("[::a]".into())
        );
        assert_eq!(extract(&head("/", &[("host", ":80")])), None);
    }
}

#[test]
fn every_encoding_of_a_parameter_or_cookie_is_one_key() {
    let (query, cookie) = (key::query("api_key").unwrap(), key::cookie("id").unwrap());
    for target in [
        "/?api_key=a+b",
        "/?x=1&api%5Fkey=%61%20b",
        "/?api_key=a+b&&api_key=a%20b",
    ] {
        assert_eq!(query(&head(target, &[])), Some("a b".into()), "{target}");
    }
    for target in [
        "/",
        "/?api_key",
        "/?api_key=",
        "/?my_api_key=1",
        "/?x=api_key=1",
    ] {
        assert_eq!(query(&head(target, &[])), None, "{target}");
    }
    for line in ["id=a/b", "x=1;id = \"a%2fb\" ; y", "id=a/b; id=%61/b"] {
        let request = head("/", &[("cookie", "other=1"), ("cookie", line)]);
        assert_eq!(cookie(&request), Some("a/b".into()), "{line}");
    }
    assert_eq!(
        cookie(&head("/", &[("cookie", "ID=1; sid=2; x=id=3; id=")])),
        None
    );
}

#[test]
fn a_repeated_value_earns_no_fresh_quota() {
    let (query, cookie) = (key::query("k").unwrap(), key::cookie("k").unwrap());
    let keys = |junk: &str| {
        let (pair, user) = (format!("k={junk}"), basic(format!("{junk}:x")));
        [
            query(&head(&format!("/?{pair}&k=real"), &[])),
            query(&head(&format!("/?k=real&{pair}"), &[])),
            cookie(&head("/", &[("cookie", &format!("{pair}; k=real"))])),
            cookie(&head("/", &[("cookie", "k=real"), ("cookie", &pair)])),
            key::basic_user()(&head(
                "/",
                &[
                    ("authorization", &user),
                    ("authorization", &basic("real:x")),
                ],
            )),
        ]
    };
    let shared = keys("1")[0].clone();
    assert!(shared.is_some() && shared != Some("real".into()));
    assert!(
        ["1", "2", ""]
            .into_iter()
            .flat_map(keys)
            .all(|key| key == shared)
    );
}

#[test]
fn a_basic_user_is_one_key_whatever_the_password_or_encoding() {
    let user = |line: &str| key::basic_user()(&head("/", &[("authorization", line)]));
    for line in [
        basic("zoë:a"),
        basic("zoë:b:c"),
        basic(b"zo\xeb:a"),
        basic("zoë:a").replace("Basic", "bASIC  "),
        format!("Basic {}", engines::URL_SAFE_NO_PAD.encode("zoë:???>")),
    ] {
        assert_eq!(user(&line), Some("zoë".into()), "{line}");
    }
    for line in ["Bearer em86eA==", "Basic", "Basicem86eA==", &basic(":x")] {
        assert_eq!(user(line), None, "{line}");
    }
}

#[test]
fn letter_case_can_be_ignored_in_any_script_and_in_every_part() {
    let user = key::header("user").unwrap();
    let alone = key::ignore_case(user.clone());
    let joined = key::ignore_case(key::both(key::global(), user));
    for (upper, lower) in [
        ("Ann@Example.COM", "ann@example.com"),
        ("ΟΔΟΣ", "οδος"),
        ("STRASSE", "straße"),
    ] {
        let [upper, lower] = [upper, lower].map(|name| head("/", &[("user", name)]));
        assert_eq!(
            (alone(&upper), joined(&upper)),
            (alone(&lower), joined(&lower))
        );
    }
    let ann = head("/", &[("user", "ANN")]);
    assert_eq!(joined(&ann), Some((Key::global(), "ann").into()));
}

#[test]
fn an_ipv4_prefix_makes_a_network_one_client() {
    let key = ClientIp::new().ipv4_prefix(24).unwrap().key();
    let of = |peer| key(&from_peer(peer, request("/", &[])).into_parts().0);
    assert_eq!(of("192.0.2.1"), of("::ffff:192.0.2.254"));
    assert_ne!(of("192.0.2.1"), of("192.0.3.1"));
    assert!(
        [0, 33]
            .into_iter()
            .all(|bits| ClientIp::new().ipv4_prefix(bits).is_err())
    );
}

#[test]
fn combinations_are_clone_even_of_parts_that_are_not() {
    let lone = || {
        let lock = std::sync::Mutex::new("part");
        move |_: &Parts| Some(Key::from(*lock.lock().unwrap()))
    };
    let original = key::either(key::both(lone(), key::host()), key::ignore_case(lone()));
    let copy = original.clone();
    assert_eq!(copy(&head("/", &[])), original(&head("/", &[])));
}

#[tokio::test(start_paused = true)]
async fn a_preflight_skips_a_rule_whose_key_it_lacks() {
    let preflight = &[
        ("origin", "https://app.example"),
        ("access-control-request-method", "GET"),
    ];
    for missing_key in [MissingKey::Share, MissingKey::Refuse] {
        let rules = [
            Rule::new("user", yearly(3), key::bearer_token()).missing_key(missing_key),
            Rule::new("all", yearly(12), key::global()),
        ];
        let app = app(RateLimitLayer::from_rules(rules).unwrap());
        assert_eq!(passes(&app, 5, "OPTIONS /", preflight).await, 5);
        let others =
            passes(&app, 3, "GET /", preflight).await + passes(&app, 3, "OPTIONS /", &[]).await;
        assert_eq!(
            others,
            if missing_key == MissingKey::Share {
                3
            } else {
                0
            }
        );
        assert_eq!(passes(&app, 20, "OPTIONS /", preflight).await, 7 - others);
    }
}

/// If a parser took quadratic time, this test would not finish.
#[test]
fn megabytes_of_hostile_text_are_read_once() {
    for unit in ["k=1;", "k=%", "\"", "%", "=", "+", ".", "@", "A"] {
        let line = unit.repeat((2 << 20) / unit.len());
        let credentials = format!("Basic {line}");
        let request = head(
            "/",
            &[
                ("cookie", &line),
                ("host", &line),
                ("authorization", &credentials),
            ],
        );
        let keys = [
            key::cookie("k").unwrap()(&request),
            key::host()(&request),
            key::basic_user()(&request),
        ];
        assert!(
            keys.iter()
                .flatten()
                .all(|key| key.to_bytes().len() <= 2 * line.len())
        );
    }
}

/// Percent-encodes `text`. The bits of `choices` pick the case of each escape, and which letters and digits
/// stay plain.
fn escaped(text: &[u8], choices: u64) -> String {
    let spell = |(index, &byte): (usize, &u8)| match choices >> (index % 32 * 2) & 3 {
        0 | 1 if byte.is_ascii_alphanumeric() => char::from(byte).to_string(),
        2 => format!("%{byte:02x}"),
        _ => format!("%{byte:02X}"),
    };
    text.iter().enumerate().map(spell).collect()
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn a_query_reads_as_form_urlencoded_reads_it(query in "([kv=&+]|%6b|%2[06b]|%3d|%|%z){0,14}") {
        let mut values: Vec<_> = form_urlencoded::parse(query.as_bytes())
            .filter_map(|(name, value)| (name == "k").then_some(value))
            .collect();
        values.dedup();
        let key = key::query("k").unwrap()(&head(&format!("/?{query}"), &[]));
        match &values[..] {
            [] => prop_assert_eq!(key, None),
            [only] => prop_assert_eq!(key, (!only.is_empty()).then(|| only.clone().into())),
            _ => prop_assert_eq!(key.map(|key| key.to_bytes()), Some(vec![1])),
        }
    }

    #[test]
    fn any_escaping_of_any_value_gives_that_value(
        value in prop::collection::vec(any::<u8>(), 1..100),
        choices: u64,
        quote in "\"?",
    ) {
        let (name, text) = (escaped(b"key", !choices), escaped(&value, choices));
        let cookies = format!("a=b; {name}={quote}{text}{quote};c");
        let request = head(&format!("/?a=b&{name}={text}&c"), &[("cookie", &cookies)]);
        prop_assert_eq!(key::query("key").unwrap()(&request), Some(value.clone().into()));
        prop_assert_eq!(key::cookie("key").unwrap()(&request), Some(value.into()));
    }

    #[test]
    fn credentials_read_as_the_base64_crate_writes_them(user in "[^:]{1,40}", password in ".{0,20}") {
        for engine in [engines::STANDARD, engines::STANDARD_NO_PAD, engines::URL_SAFE] {
            let line = format!("Basic {}", engine.encode(format!("{user}:{password}")));
            let key = key::basic_user()(&head("/", &[("authorization", &line)]));
            prop_assert_eq!(key, Some(user.as_str().into()));
        }
    }

    #[test]
    fn any_host_gives_a_key_that_is_its_own_spelling(host in "[aB.:@\\[\\]0-2]{0,12}") {
        let key = key::host()(&head("/", &[("host", &host)]));
        if let Some(key) = key {
            let spelling = String::from_utf8(key.to_bytes()[1..].to_vec()).unwrap();
            prop_assert_eq!(key::host()(&head("/", &[("host", &spelling)])), Some(key));
        }
    }
}

#[tokio::test]
async fn requests_with_no_key_can_be_skipped_or_refused() {
    let layer =
        |missing| app(RateLimitLayer::new(yearly(1), key::bearer_token()).missing_key(missing));
    assert_eq!(passes(&layer(MissingKey::Skip), 5, "/", &[]).await, 5);
    assert_eq!(call(&layer(MissingKey::Refuse), "/", &[]).await.status, 400);
}

#[test]
fn ready_made_keys_read_what_they_name() {
    let mut request = crate::client_address::head(
        "192.0.2.1",
        &[
            ("authorization", "bEaReR  s3cret"),
            ("a", "1"),
            ("empty", ""),
        ],
    );
    request.extensions.insert(7u64);
    let header = |name| key::header(name).unwrap();
    assert_eq!(key::bearer_token()(&request), Some("s3cret".into()));
    assert_eq!(key::extension::<u64>()(&request), Some(7.into()));
    assert_eq!(
        header("host")(
            &crate::support::http::request("http://shop.test/", &[])
                .into_parts()
                .0
        ),
        Some("shop.test".into())
    );
    assert_eq!(header("empty")(&request), None);
    assert_eq!(
        key::both(header("A"), key::extension::<u64>())(&request),
        Some(("1", 7).into())
    );
    assert_eq!(key::both(header("a"), header("b"))(&request), None);
    assert_eq!(
        key::either(header("b"), key::client_ip())(&request),
        key::client_ip()(&request)
    );
    assert_ne!(
        key::either(header("b"), header("a"))(&request),
        Some("1".into())
    );
    assert!(!format!("{:?}", Key::from("s3cret")).contains("s3cret"));
}

#[cfg(feature = "axum")]
#[tokio::test]
async fn the_matched_route_is_one_key_for_all_its_paths() {
    let handler = || axum::routing::get(|| async {});
    let routes = axum::Router::new()
        .route("/users/{id}", handler())
        .route("/other", handler());
    let app = routes.layer(RateLimitLayer::new(yearly(1), key::route()));
    for (path, status) in [("/users/1", 200), ("/users/2", 429), ("/other", 200)] {
        assert_eq!(call(&app, path, &[]).await.status, status);
    }
}
