//! Finding the client's address, directly and behind proxies.

use std::net::{IpAddr, SocketAddr};

use http::{HeaderValue, request::Parts};
use tower_weir::{
    Quota, RateLimitLayer,
    key::{self, ClientIp},
};

use crate::support::{
    http::{Server, app, fetch, request},
    logs::Logs,
    yearly,
};

const XFF: &str = "x-forwarded-for";

pub(crate) fn head(peer: &str, headers: &[(&str, &str)]) -> Parts {
    let mut head = request("/", headers).into_parts().0;
    head.extensions
        .insert(SocketAddr::new(peer.parse().unwrap(), 4711));
    head
}

fn behind_proxies() -> ClientIp {
    ClientIp::new()
        .trusted_proxies(["127.0.0.1", "10.0.0.0/8"])
        .unwrap()
}

#[track_caller]
fn assert_client(client_ip: &ClientIp, headers: &[(&str, &str)], expected: &str) {
    assert_eq!(
        client_ip.address(&head("127.0.0.1", headers)),
        Some(expected.parse().unwrap()),
        "{headers:?}"
    );
}

#[tokio::test]
async fn forwarding_headers_count_only_from_a_trusted_peer() {
    let elsewhere = ClientIp::new().trusted_proxies(["10.0.0.0/8"]).unwrap();
    for (client_ip, second) in [
        (ClientIp::new(), 429),
        (elsewhere, 429),
        (behind_proxies(), 200),
    ] {
        let server = Server::start(app(RateLimitLayer::new(yearly(1), client_ip.key())));
        assert_eq!(
            fetch(&server.url("/"), &[(XFF, "192.0.2.1")]).await.status,
            200
        );
        assert_eq!(
            fetch(&server.url("/"), &[(XFF, "192.0.2.2")]).await.status,
            second
        );
    }
}

#[test]
fn the_walk_goes_from_the_right_past_trusted_proxies() {
    for (list, client) in [
        ("192.0.2.1, 198.51.100.7", "198.51.100.7"),
        (
            "192.0.2.1,198.51.100.7 ,\t10.1.1.1, ::ffff:10.2.2.2",
            "198.51.100.7",
        ),
        ("10.3.3.3, 10.1.1.1", "10.3.3.3"),
    ] {
        assert_client(&behind_proxies(), &[(XFF, list)], client);
    }
}

#[test]
fn several_lines_are_one_list() {
    assert_client(
        &behind_proxies(),
        &[
            (XFF, "192.0.2.1"),
            (XFF, "198.51.100.7, 10.0.0.1"),
            (XFF, "10.0.0.2"),
        ],
        "198.51.100.7",
    );
}

#[test]
fn ports_are_dropped() {
    assert_client(
        &behind_proxies(),
        &[(XFF, "198.51.100.7:4711")],
        "198.51.100.7",
    );
    assert_client(
        &behind_proxies(),
        &[(XFF, "[2001:db8::1]:4711")],
        "2001:db8::1",
    );
    let standard = behind_proxies().header("Forwarded").unwrap();
    assert_client(
        &standard,
        &[("forwarded", r#"for="[2001:db8::1]:4711""#)],
        "2001:db8::1",
    );
    assert_client(
        &standard,
        &[(
            "forwarded",
            r#"proto=https;For="198.51.100.7:_hidden", for=10.0.0.1"#,
        )],
        "198.51.100.7",
    );
}

#[test]
fn junk_stops_the_walk_and_junk_to_the_left_changes_nothing() {
    for junk in [
        "unknown",
        "",
        "\u{e9}\u{ff}",
        "198.51.100",
        "\"",
        "[::1",
        "192.0.2.9:port",
    ] {
        assert_client(
            &behind_proxies(),
            &[(XFF, &format!("192.0.2.1, {junk}, 10.0.0.1"))],
            "10.0.0.1",
        );
        assert_client(
            &behind_proxies(),
            &[(XFF, &format!("{junk}, 198.51.100.7"))],
            "198.51.100.7",
        );
    }
    let mut binary = head("127.0.0.1", &[]);
    binary.headers.insert(
        XFF,
        HeaderValue::from_bytes(b"\xff\xfe, 198.51.100.7").unwrap(),
    );
    assert_eq!(
        behind_proxies().address(&binary),
        Some([198, 51, 100, 7].into())
    );
}

#[test]
fn quotes_in_forwarded_cannot_smuggle_an_address() {
    let standard = behind_proxies().header("forwarded").unwrap();
    for line in [
        r#"for="192.0.2.1, for=198.51.100.7"#,
        r#"for=198.51.100.7;host="a\",for=192.0.2.1;b=""#,
    ] {
        assert_client(&standard, &[("forwarded", line)], "198.51.100.7");
    }
    assert_client(
        &standard,
        &[("forwarded", "for=192.0.2.1, proto=https")],
        "127.0.0.1",
    );
}

#[test]
fn only_the_configured_header_is_read() {
    let all = [
        (XFF, "192.0.2.1"),
        ("forwarded", "for=192.0.2.2"),
        ("cf-connecting-ip", "192.0.2.3"),
    ];
    for (index, (name, _)) in all.iter().enumerate() {
        assert_client(
            &behind_proxies().header(name).unwrap(),
            &all,
            &format!("192.0.2.{}", index + 1),
        );
    }
    assert_client(&behind_proxies(), &all[1..], "127.0.0.1");
}

#[test]
fn proxies_can_be_trusted_by_hop_count() {
    for (hops, client) in [
        (0, "127.0.0.1"),
        (1, "192.0.2.3"),
        (2, "192.0.2.2"),
        (9, "192.0.2.1"),
    ] {
        assert_client(
            &ClientIp::new().trusted_hops(hops),
            &[(XFF, "192.0.2.1, 192.0.2.2, 192.0.2.3")],
            client,
        );
    }
}

#[test]
fn ipv6_is_masked_and_mapped_addresses_are_ipv4() {
    let key = |peer| key::client_ip()(&head(peer, &[])).unwrap();
    assert_eq!(key("2001:db8:0:1::1"), key("2001:db8:0:ff::2"));
    assert_ne!(key("2001:db8:0:1::1"), key("2001:db8:0:100::1"));
    assert_ne!(key("::ffff:192.0.2.1"), key("::ffff:192.0.2.2"));
    assert_eq!(key("::ffff:192.0.2.1"), key("192.0.2.1"));
    let narrow = ClientIp::new().ipv6_prefix(64).unwrap();
    let key = |address: &str| narrow.key_of(address.parse::<IpAddr>().unwrap());
    assert_ne!(key("2001:db8:0:1::1"), key("2001:db8:0:2::1"));
}

#[cfg(feature = "axum")]
#[tokio::test]
async fn mock_connect_info_works() {
    use crate::support::http::passes;
    let limited = app(RateLimitLayer::new(yearly(1), key::client_ip()));
    for last in [1, 2] {
        let mock =
            axum::extract::connect_info::MockConnectInfo(SocketAddr::from(([192, 0, 2, last], 1)));
        assert_eq!(passes(&limited.clone().layer(mock), 2, "/", &[]).await, 1);
    }
}

#[tokio::test]
async fn without_connect_info_requests_share_a_bucket_and_one_line_names_the_fix() {
    let logs = Logs::capture();
    let app = app(RateLimitLayer::new(yearly(3), key::client_ip()));
    let server = Server::with(async |listener| axum::serve(listener, app).await.unwrap());
    for expected in [200, 200, 200, 429] {
        assert_eq!(fetch(&server.url("/"), &[]).await.status, expected);
    }
    assert_eq!(logs.count("into_make_service_with_connect_info"), 1);
}

#[test]
fn bad_set_up_names_the_value_and_the_fix() {
    let errors = [
        (
            ClientIp::new()
                .trusted_proxies(["10.0.0.0/33"])
                .unwrap_err(),
            "10.0.0.0/33",
            "write a CIDR",
        ),
        (
            ClientIp::new().ipv6_prefix(129).unwrap_err(),
            "/129",
            "use 1 to 128",
        ),
        (
            key::header("api key").err().unwrap(),
            "api key",
            "use letters",
        ),
        (
            Quota::new(1, std::time::Duration::ZERO).unwrap_err(),
            "is 0",
            "give it a length",
        ),
        (
            Quota::new(1, std::time::Duration::MAX).unwrap_err(),
            "18446744073709551615",
            "at most",
        ),
    ];
    for (error, value, fix) in errors {
        assert!(
            error.to_string().contains(value) && error.to_string().contains(fix),
            "{error}"
        );
    }
}

#[test]
fn a_zone_does_not_stop_the_walk() {
    let client_ip = (ClientIp::new().trusted_proxies(["127.0.0.1", "fe80::/10"])).unwrap();
    let standard = client_ip.clone().header("forwarded").unwrap();
    for client in ["192.0.2.1", "192.0.2.2"] {
        for proxy in ["fe80::1%eth0", "[fe80::1%25eth0]:80"] {
            assert_client(
                &client_ip,
                &[("x-forwarded-for", &format!("{client}, {proxy}"))],
                client,
            );
        }
        let line = format!("for={client}, for=\"[fe80::1%25eth0]\"");
        assert_client(&standard, &[("forwarded", &line)], client);
    }
}
