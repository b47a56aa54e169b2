//! What rules can read from each log format, and rules that cannot be replayed.

use crate::{
    counts, replay,
    samples::{CADDY, ENVOY, FORMATS, RULE, TRAEFIK},
};

#[test]
fn a_rule_is_replayed_only_if_the_log_has_what_it_needs() {
    for (field, able) in [
        (
            "key = 'query:k'",
            "combined envoy caddy traefik alb haproxy json",
        ),
        ("key = 'query:other'", ""),
        ("key = 'basic'", "combined"),
        ("key = 'header:user-agent'", "combined envoy alb"),
        ("key = 'header:x-api-key'", "traefik"),
        ("key = 'cookie:id'", ""),
        ("key = 'bearer'\nfallback_key = 'ip'", ""),
        ("host = 'shop.example'", "envoy caddy traefik alb"),
        ("cost = 'header:x-cost'", ""),
        ("adjust = 'header:x-cost'", ""),
        (
            "adjust = 'count-only-failures'",
            "combined envoy caddy traefik alb weir haproxy json",
        ),
    ] {
        for (format, line) in FORMATS {
            let config = format!("[[rule]]\nname = 'a'\nlimit = '1/h'\n{field}");
            let report = replay(&config, format!("{line}\n{line}\n"));
            let rule = &report["rules"][0];
            if able.contains(format) {
                assert_eq!(counts(rule), [2, 1, 0, 1], "{field} in {format}");
            } else {
                assert!(
                    rule["why"].is_string() && rule["refused"].is_null(),
                    "{field} in {format}"
                );
                assert_eq!(report["refused"], 0);
            }
        }
    }
    let nameless = replay(RULE, ENVOY.replace("192.0.2.1", "-"));
    assert_eq!(
        nameless["rules"][0]["why"],
        "`key` needs the client's address, which no line of the log has"
    );
}

#[test]
fn headers_reach_the_rules_as_they_were_sent() {
    let config = "[[rule]]\nname = 'a'\nlimit = '1/h'\nkey = 'header:x-k'\ntier = [{ keys = 'clé', limit = '9/h' }]";
    let with = |values: &str| {
        CADDY.replace(r#""Cookie":["REDACTED"]"#, &format!(r#""X-K":[{values}]"#)) + "\n"
    };
    let log = [r#""clé""#, r#""clé""#, r#""a","1""#, r#""a","2""#]
        .map(with)
        .concat();
    let rule = &replay(config, log)["rules"][0];
    assert_eq!(
        (counts(rule), &rule["top_clients"][0]["client"]),
        ([4, 3, 0, 1], &"(no key)".into())
    );
}

#[test]
fn a_header_that_first_comes_late_in_a_file_is_found() {
    let without = TRAEFIK.replace("request_X", "other") + "\n";
    let config =
        "[[rule]]\nname = 'a'\nlimit = '1/h'\nkey = 'header:x-api-key'\nmissing_key = 'skip'";
    let report = replay(config, without.repeat(3_000) + TRAEFIK);
    assert_eq!(counts(&report["rules"][0]), [1, 1, 0, 0]);
}
