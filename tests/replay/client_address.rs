//! Finding the client's address in each log format.

use crate::samples::{ALB, CADDY, COMBINED, ENVOY, HAPROXY, TRAEFIK, client};

#[test]
fn combined_lines_name_their_client() {
    let plain = "[02/Mar/2026:00:00:00 +0000] \"GET /a HTTP/1.1\" 404 5";
    let trusting = "trusted_proxies = '10.0.0.0/8'";
    for (before, after, expected) in [
        ("192.0.2.1 - -", "", "192.0.2.1"),
        ("2001:db8:0:1ff::1 - -", "", "2001:db8:0:100::/56"),
        ("::ffff:192.0.2.1 - -", "", "192.0.2.1"),
        ("crawler.example - -", "", "crawler.example"),
        ("192.0.2.9, 192.0.2.1, 10.0.0.1 - -", "", "192.0.2.1"),
        ("\0\0unix: - -", "", "127.0.0.1"),
        (
            "10.0.0.1 - -",
            r#" "-" "curl" "-" "172.16.0.7""#,
            "10.0.0.1",
        ),
        (
            "10.0.0.1 - -",
            r#" "-" "curl" "172.16.0.7:8080""#,
            "10.0.0.1",
        ),
        (
            "10.0.0.1 - -",
            r#" "-" "curl" "192.0.2.1:4711""#,
            "192.0.2.1",
        ),
        (
            "10.0.0.1 - -",
            r#" "-" "curl" 192.0.2.1 0.003"#,
            "192.0.2.1",
        ),
        (
            "10.0.0.1 - -",
            r#" "-" "curl" rt=0.1 xff="192.0.2.9, 192.0.2.1" 5"#,
            "192.0.2.1",
        ),
        (
            "192.0.2.1 - a b [01/Jan/2099:00:00:00 +0000] \\x22",
            "",
            "192.0.2.1",
        ),
        ("shop.example:443 192.0.2.1 - -", "", "192.0.2.1"),
        ("Mar  2 00:00:00 web nginx: 192.0.2.1 - -", "", "192.0.2.1"),
        (
            "10.0.0.1 - -",
            r#" "-" "curl" "junk, 192.0.2.1, 10.0.0.2""#,
            "192.0.2.1",
        ),
        (
            "10.0.0.1 - -",
            r#" "-" "curl" rt=0.1 "192.0.2.1""#,
            "192.0.2.1",
        ),
        (
            "10.0.0.1 - -",
            r#" "-" "curl" 192.0.2.9, 192.0.2.1"#,
            "192.0.2.1",
        ),
        ("10.0.0.1 - -", r#" "192.0.2.1""#, "192.0.2.1"),
        ("10.0.0.1 - -", r#" "-" "192.0.2.1""#, "10.0.0.1"),
        (
            "10.0.0.1 - -",
            r#" "-" "curl" "-" "192.0.2.1:80""#,
            "10.0.0.1",
        ),
        (
            "10.0.0.1 - -",
            r#" "-" "curl" 7 "web@file" "http://192.0.2.1:80" 3ms"#,
            "10.0.0.1",
        ),
        ("192.0.2.1 - -", r#" "-" "curl" "192.0.2.2""#, "192.0.2.1"),
    ] {
        assert_eq!(
            client(trusting, &format!("{before} {plain}{after}")),
            expected
        );
    }
    assert_eq!(client("ipv4_prefix = 24", COMBINED), "192.0.2.0/24");
}

#[test]
fn other_formats_name_their_client() {
    let chain = "192.0.2.9, 192.0.2.1, 10.0.0.2";
    let istio = ENVOY.replace("404 - ", "404 - via_upstream - \"-\" ")
        + " outbound|80||a 10.0.0.3:1 - default";
    for line in [ENVOY, &istio, TRAEFIK].map(|line| line.replace("192.0.2.1", chain)) {
        assert_eq!(client("", &line), "10.0.0.2");
        assert_eq!(client("trusted_hops = 1", &line), "192.0.2.1");
    }
    assert_eq!(
        client("", &ALB.replace("192.0.2.1", "2001:db8::1")),
        "2001:db8::/56"
    );
    for time in ["1772409600000", "\"2026-03-02T01:00:00+01:00\""] {
        assert_eq!(
            client("", &CADDY.replace("1772409600.0", time)),
            "192.0.2.1"
        );
    }
}

#[test]
fn the_client_is_found_behind_a_hosts_address_and_where_istio_has_no_list() {
    let istio = ENVOY.replace("192.0.2.1", "-")
        + " inbound|80|| 127.0.0.6:1 10.0.0.3:80 192.0.2.1:4711 - default";
    for line in [
        format!("10.0.0.5 {COMBINED}"),
        format!("2026-03-02T00:00:00+00:00 10.0.0.5 nginx: {COMBINED}"),
        format!("Mar  2 00:00:00 10.0.0.5 haproxy[7]: {HAPROXY}"),
        istio,
    ] {
        assert_eq!(client("", &line), "192.0.2.1");
    }
    assert_eq!(
        client("", &HAPROXY.replace("192.0.2.1", "2001:db8::1")),
        "2001:db8::/56"
    );
}
