//! The description of a file in words, which `weir check` prints.

use crate::common::{EVERYDAY, config, load, rule_with};

/// Stands for a secret in the environment. Cargo sets this variable to `tower-weir` for every test.
const SECRET: &str = "${CARGO_PKG_NAME}";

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
