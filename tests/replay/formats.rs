//! Detecting a log's format, and reading its variants.

use crate::{
    Folder, counts, replay,
    samples::{CADDY, COMBINED, FORMATS, NGINX_JSON, RULE, client},
};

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
fn traefik_leaves_a_clients_quotes_unescaped() {
    for target in ["/a", "/a?q=<a\"b>", "/a?q=\"b\"", "/a?q=\\"] {
        let line = format!(
            r#"192.0.2.1 - - [02/Mar/2026:00:00:00 +0000] "GET {target} HTTP/1.1" 404 5 "-" "say "hi"" 26 "app@file" "http://10.0.0.1:3000" 6ms"#
        );
        assert_eq!(client("trusted_hops = 1", &line), "192.0.2.1");
    }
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
fn lines_may_end_in_cr() {
    for count in [40, 4_000] {
        assert_eq!(
            replay(RULE, format!("{COMBINED}\r").repeat(count))["requests"],
            count
        );
    }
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
