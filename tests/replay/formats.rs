//! Each format's variants and traps.

use proptest::prelude::*;

use crate::{Folder, counts, replay, support::seeded};

const COMBINED: &str =
    r#"192.0.2.1 - ann [02/Mar/2026:01:30:00 +0130] "GET /a?k=1 HTTP/1.1" 404 - "-" "say \"hi\"""#;
const ENVOY: &str = r#"[2026-03-02T00:00:00.000Z] "GET /a?k=1 HTTP/2" 404 - 0 5 3 2 "192.0.2.1" "curl" "id" "shop.example" "10.0.0.1:80""#;
const CADDY: &str = r#"{"level":"info","ts":1772409600.0,"logger":"http.log.access.log0","msg":"handled request","request":{"remote_ip":"10.0.0.1","client_ip":"192.0.2.1","method":"GET","host":"shop.example","uri":"/a?k=1","headers":{"Cookie":["REDACTED"]}},"status":404}"#;
const TRAEFIK: &str = r#"{"ClientHost":"192.0.2.1","ClientUsername":"-","DownstreamStatus":404,"RequestHost":"shop.example","RequestMethod":"GET","RequestPath":"/a?k=1","StartUTC":"2026-03-02T00:00:00.000000001Z","level":"info","msg":"","request_X-Api-Key":"k","time":"2026-03-02T00:00:09Z"}"#;
const ALB: &str = r#"https 2026-03-02T00:00:09.000000Z app/shop/50dc 192.0.2.1:2817 10.0.0.1:80 0.086 0.048 0.037 404 404 0 57 "GET https://shop.example:443/a?k=1 HTTP/1.1" "curl/8" ECDHE-RSA-AES128-GCM-SHA256 TLSv1.2 arn:aws:x "Root=1-58" "shop.example" "arn:aws:y" 1 2026-03-02T00:00:00.000000Z "forward" "-" "-" "10.0.0.1:80" "404" "-" "-""#;
const WEIR: &str = r#"{"time":"2026-03-02T00:00:00.000000Z","client":"192.0.2.1","method":"GET","path":"/a","status":404,"seconds":0.1,"rule":null,"outcome":null}"#;

const HAPROXY: &str = r#"192.0.2.1:4711 [02/Mar/2026:00:00:00.000] web~ app/one 0/0/1/2/3 404 5 - - ---- 1/1/0/0/0 0/0 {shop.example|curl} "GET https://shop.example/a?k=1 HTTP/2.0""#;
const NGINX_JSON: &str = r#"{"time_local":"02/Mar/2026:00:00:00 +0000","remote_addr":"192.0.2.1","request":"GET /a?k=1 HTTP/1.1","status":"404","http_x_forwarded_for":""}"#;

const FORMATS: [(&str, &str); 8] = [
    ("haproxy", HAPROXY),
    ("json", NGINX_JSON),
    ("combined", COMBINED),
    ("envoy", ENVOY),
    ("caddy", CADDY),
    ("traefik", TRAEFIK),
    ("alb", ALB),
    ("weir", WEIR),
];

const RULE: &str =
    "[[rule]]\nname = 'a'\npath = '/a'\nmethods = 'GET'\nlimit = '1/h'\ncount_statuses = '404'\n";

/// The client of `line`, whose time, method, path and status must be those of the samples.
fn client(settings: &str, line: &str) -> String {
    let report = replay(&format!("{settings}\n{RULE}"), format!("{line}\r\n{line}"));
    assert_eq!(report["from"], "2026-03-02T00:00:00Z", "{line}");
    assert_eq!(counts(&report["rules"][0]), [2, 1, 0, 1], "{line}");
    report["rules"][0]["top_clients"][0]["client"]
        .as_str()
        .unwrap()
        .to_owned()
}

#[test]
fn each_format_is_detected_under_any_container_runtime() {
    for (format, line) in FORMATS {
        assert_eq!(replay(RULE, line)["logs"][0]["format"], format);
        let docker = serde_json::json!({"log": format!("{line}\n"), "stream": "stdout"});
        assert_eq!(client("", &docker.to_string()), "192.0.2.1");
        for prefix in [
            "",
            "2026-03-09T10:00:00.123456789Z stdout F ",
            "[pod/gateway-1/proxy] 2026-03-09T10:00:00Z ",
            "gateway-1  | ",
            "\x1b[36mgateway-1  | \x1b[0m",
        ] {
            assert_eq!(client("", &format!("{prefix}{line}")), "192.0.2.1");
        }
    }
}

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
fn a_status_in_json_may_be_a_string_or_a_float() {
    for line in [CADDY, TRAEFIK, WEIR] {
        for status in ["\"404\"", "404.0"] {
            assert_eq!(client("", &line.replace("404", status)), "192.0.2.1");
        }
    }
}

#[test]
fn traefik_leaves_a_clients_quotes_unescaped() {
    for target in ["/a", "/a?q=<a\"b>", "/a?q=\"b\"", "/a?q=\\"] {
        let line = format!(
            r#"192.0.2.1 - - [02/Mar/2026:00:00:00 +0000] "GET {target} HTTP/1.1" 404 5 "-" "say "hi"" 26 "app@file" "http://10.0.0.1:3000" 6ms"#
        );
        assert_eq!(client("trusted_hops = 1", &line), "192.0.2.1");
    }
}

#[test]
fn odd_requests_are_replayed_and_what_is_no_request_is_skipped() {
    let with = |request: &str| COMBINED.replace("GET /a?k=1 HTTP/1.1", request) + "\n";
    let requests = [
        "OPTIONS * HTTP/1.0",
        "CONNECT a.example:443 HTTP/1.1",
        "GET http://a.example HTTP/1.1",
    ];
    let spellings = [
        "GET /a",
        "GET /\\x61?\\x22<> HTTP/1.1",
        "HEAD //a/ HTTP/2.0",
        "GET http://a.example/a HTTP/1.1",
    ];
    let others = ["-", "", "\\x16\\x03\\x01 \\xfc", "SSH-2.0-Go scanner"];
    let mut log: Vec<u8> = [&requests[..], &spellings, &others]
        .concat()
        .into_iter()
        .map(with)
        .collect::<String>()
        .into();
    log.extend(
        with("GET /a?~ HTTP/1.1")
            .bytes()
            .map(|byte| if byte == b'~' { 0xff } else { byte }),
    );
    let report = replay(RULE, log);
    assert_eq!(
        [&report["lines"], &report["requests"], &report["skipped"]],
        [12, 8, 4]
    );
    assert_eq!(counts(&report["rules"][0]), [5, 1, 0, 4]);
}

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

proptest! {
    #![proptest_config(seeded(12))]

    #[test]
    fn every_damaged_line_is_replayed_or_counted(seed: u64, which in 0..FORMATS.len()) {
        let (mut rng, sample) = (fastrand::Rng::with_seed(seed), FORMATS[which].1.as_bytes());
        let mut log = Vec::new();
        for _ in 0..1_000 {
            let mut line = sample.to_vec();
            for _ in 0..rng.u8(1..4) {
                let at = rng.usize(..line.len());
                match rng.u8(..8) {
                    0 => line.truncate(at + 1),
                    1 | 2 => line[at] = rng.u8(11..),
                    _ => line[at] = rng.choice(*b"\"\\[] -,:%#09").unwrap(),
                }
            }
            log.extend([sample, b"\n", sample, b"\n", &line, b"\n"].concat());
        }
        let config = format!("{RULE}[[rule]]\nname = 'b'\nlimit = '1/month'\nkey = ['path', 'ip']");
        let report = Folder::new(&config).with("log", log).json("--html page.html log");
        let sum: u64 = ["requests", "skipped", "late"].map(|it| report[it].as_u64().unwrap()).iter().sum();
        prop_assert_eq!((&report["lines"], sum), (&3_000.into(), 3_000));
    }
}

#[test]
fn the_usual_json_logs_need_no_flag() {
    for line in [
        // ingress-nginx, Istio, Envoy Gateway, Cloudflare, Google's load balancer, and an app.
        r#"{"time":"2026-03-02T00:00:00+00:00","remote_addr":"","x_forwarded_for":"192.0.2.1","status":404,"vhost":"shop.example","path":"/a","request_query":"k=1","method":"GET"}"#,
        r#"{"start_time":"2026-03-02T00:00:00.000Z","method":"GET","path":"/a?k=1","response_code":404,"x_forwarded_for":null,"authority":"shop.example","downstream_remote_address":"192.0.2.1:4711"}"#,
        r#"{":authority":"shop.example","downstream_remote_address":"192.0.2.1:0","method":"GET","response_code":"404","start_time":"2026-03-02T00:00:00.000Z","x-envoy-origin-path":"/a?k=1","x-forwarded-for":"192.0.2.1,10.0.0.1"}"#,
        r#"{"ClientIP":"192.0.2.1","ClientRequestHost":"shop.example","ClientRequestMethod":"GET","ClientRequestURI":"/a?k=1","EdgeResponseStatus":404,"EdgeStartTimestamp":1772409600000000000}"#,
        r#"{"httpRequest":{"requestMethod":"GET","requestUrl":"https://shop.example/a?k=1","status":404,"remoteIp":"192.0.2.1"},"severity":"WARNING","timestamp":"2026-03-02T00:00:00Z"}"#,
        r#"{"level":"info","msg":"served","time":"2026-03-02 00:00:00","client":"192.0.2.1","method":"GET","path":"/a?k=1","host":"shop.example","status":404}"#,
    ] {
        assert_eq!(client("", line), "192.0.2.1");
        let rule = "[[rule]]\nname = 'a'\nhost = 'shop.example'\nkey = 'query:k'\nlimit = '1/h'";
        assert_eq!(
            counts(&replay(rule, line)["rules"][0]),
            [1, 1, 0, 0],
            "{line}"
        );
    }
}

#[test]
fn flags_name_any_other_json_fields_and_a_refusal_shows_them() {
    let line = r#"{"level":"info","msg":"served","at":1772409600,"who":{"addr":"192.0.2.1"},"http.verb":"GET","where":"/a","code":404,"token":"secret"}"#;
    let folder = Folder::new(RULE).with("log", format!("{line}\n{line}"));
    let said = folder.error("log");
    let flags = "--field time=NAME --field client=NAME --field method=NAME --field path=NAME";
    assert!(
        said.contains(flags) && said.contains("who.addr") && !said.contains("secret"),
        "{said}"
    );

    let flags = "--field time=at --field method=http.verb --field path=where";
    let said = folder.error(&format!("{flags} --field client=who.adr log"));
    assert!(said.contains("with --field client=NAME. Its"), "{said}");
    let flags = format!("{flags} --field client=who.addr");
    let why = &folder.json(&format!("{flags} log"))["rules"][0]["why"];
    assert!(why.as_str().unwrap().contains("--field status=NAME"));
    assert_eq!(
        counts(&folder.json(&format!("{flags} --field status=code log"))["rules"][0]),
        [2, 1, 0, 1]
    );
    assert!(
        String::from_utf8(folder.run("--field peer=a log", b"").stderr)
            .unwrap()
            .contains("one of time, client")
    );
    assert!(
        Folder::new(RULE)
            .with("log", "[\n  {\n    \"a\": 1\n  }\n]")
            .error("log")
            .contains("jq -c")
    );
}

#[test]
fn w3c_logs_are_read_by_their_latest_list_of_fields() {
    let iis = "#Software: Microsoft Internet Information Services 10.0\r
#Fields: date time s-ip cs-method cs-uri-stem cs-uri-query s-port cs-username c-ip cs(User-Agent) sc-status cs-host\r
2026-03-02 00:00:00 10.0.0.4 GET /a k=a%20b 443 - 192.0.2.1 say+hi 404 shop.example\r
#Fields: date time c-ip cs-host cs-method cs-uri-stem cs-uri-query cs(User-Agent) X-Forwarded-For sc-status\r
2026-03-02 00:00:01 10.0.0.1 shop.example GET /a k=a%20b say+hi 192.0.2.9,+192.0.2.1 404\r\n";
    let cloudfront = "#Version: 1.0
#Fields: date time x-edge-location c-ip cs-method cs(Host) cs-uri-stem sc-status cs(User-Agent) cs-uri-query x-host-header x-forwarded-for
2026-03-02\t00:00:02\tFRA2\t192.0.2.1\tGET\td1.cloudfront.net\t/a\t404\tsay%20hi\tk=a%2520b\tshop.example\t-\n";
    let rule = "trusted_proxies = '10.0.0.1'\n[[rule]]\nname = 'a'\nhost = 'shop.example'\npath = '/a'\n\
                key = ['ip', 'query:k', 'header:user-agent']\nlimit = '1/h'\ncount_statuses = '404'";
    let folder = Folder::new(rule)
        .with("iis", iis)
        .with("cloudfront", cloudfront)
        .with("empty", "#Version: 1.0\n");
    let report = folder.json("--show-keys iis cloudfront empty");
    assert_eq!(counts(&report["rules"][0]), [3, 1, 0, 2]);
    assert_eq!(
        report["rules"][0]["top_clients"][0]["client"],
        "192.0.2.1, a b, say hi"
    );
    let quoted = Folder::new(rule).with("log", iis.replace("say+hi", "\"say hi\""));
    assert_eq!(counts(&quoted.json("log")["rules"][0]), [2, 1, 0, 1]);
    let said = folder
        .with("iis", iis.replace("c-ip", "s-name"))
        .error("iis");
    assert!(said.contains("no column for the client"), "{said}");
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

#[test]
fn a_pods_own_messages_may_outnumber_its_requests() {
    let ingress = "-------\nNGINX Ingress controller\n  Release:  v1.11.2\n\n-------
W0302 00:00:00.000000       7 client_config.go:659] Neither --kubeconfig nor --master was specified.
I0302 00:00:00.000000       7 event.go:377] Event(v1.ObjectReference{Kind:\"Pod\"}): reason: 'RELOAD'\n";
    let istio = "2026-03-02T00:00:00.000000Z\tinfo\tEffective config: binaryPath: /usr/local/bin/envoy
concurrency: 2\ntracing:\n  zipkin: {}\n\n2026-03-02T00:00:00.000000Z\twarn\txdsproxy\tupstream terminated
{\"level\":\"info\",\"time\":\"2026-03-02T00:00:00Z\",\"scope\":\"ads\",\"msg\":\"All caches have been synced\"}\n";
    for (messages, line) in [
        (ingress, COMBINED),
        (
            "2026-03-02T00:00:00Z INF Starting provider\ntime=\"0\" level=info msg=\"a\"\n",
            COMBINED,
        ),
        (ingress, NGINX_JSON),
        (istio, ENVOY),
        (istio, NGINX_JSON),
    ] {
        let report = replay(RULE, format!("{messages}{line}\n").repeat(3));
        assert_eq!(report["requests"], 3);
        let skipped = report["logs"][0]["skipped"].as_array().unwrap();
        assert!(
            skipped
                .iter()
                .all(|it| it["why"] == "empty" || it["why"] == "a message of the server's own"),
            "{skipped:?}"
        );
    }
}

#[test]
fn lines_may_end_in_cr() {
    for count in [40, 4_000] {
        assert_eq!(
            replay(RULE, format!("{COMBINED}\r").repeat(count))["requests"],
            count
        );
    }
}

#[test]
fn a_usual_name_that_stands_for_something_else_is_passed_over() {
    let line = r#"{"time":0.001,"ts":"2026-03-02 02:00:00 +0200","client":"ios-app","ip":"192.0.2.1","method":"GET","request":"req-1","path":"/a","status":"info","status_code":404}"#;
    assert_eq!(client("", line), "192.0.2.1");
    assert_eq!(
        client(
            "",
            &NGINX_JSON
                .replace("02/Mar", "[02/Mar")
                .replace("+0000", "+0000]")
        ),
        "192.0.2.1"
    );
    let digits = line
        .replace("\"ts\"", "\"other\"")
        .replace("0.001", "20260302000000");
    assert!(
        Folder::new(RULE)
            .with("log", digits)
            .error("log")
            .contains("--field time=NAME")
    );

    let wordy = line.replace("status_code", "code");
    assert!(
        Folder::new(RULE)
            .with("log", wordy)
            .error("log")
            .contains("--field status=NAME")
    );

    let noise = NGINX_JSON.replace("GET /a?k=1 HTTP/1.1", "PING") + "\n";
    let report = replay(RULE, noise.repeat(3) + NGINX_JSON);
    assert_eq!([&report["requests"], &report["skipped"]], [1, 3]);
    assert!(
        replay(RULE, noise)["warnings"][0]
            .as_str()
            .unwrap()
            .contains("no request that could be read")
    );
}

#[test]
fn neither_a_stray_line_of_json_nor_a_flag_for_another_log_decides_a_format() {
    for (format, line) in [("caddy", CADDY), ("combined", COMBINED)] {
        let log = format!("{NGINX_JSON}\n{}", format!("{line}\n").repeat(30));
        let report = replay(RULE, log);
        assert!(report["logs"][0]["format"] == format && report["requests"] == 30);
    }
    let folder = Folder::new(RULE)
        .with("caddy", CADDY)
        .with("other", NGINX_JSON.replace("remote_addr", "who"));
    assert_eq!(folder.json("--field client=who caddy other")["requests"], 2);
}
