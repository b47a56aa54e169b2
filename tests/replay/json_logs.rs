//! Any JSON log: the usual field names, and `--field` for others.

use crate::{
    Folder, counts, replay,
    samples::{CADDY, NGINX_JSON, RULE, TRAEFIK, WEIR, client},
};

#[test]
fn a_status_in_json_may_be_a_string_or_a_float() {
    for line in [CADDY, TRAEFIK, WEIR] {
        for status in ["\"404\"", "404.0"] {
            assert_eq!(client("", &line.replace("404", status)), "192.0.2.1");
        }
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
