//! One request as a line of each log format, and a rule that matches it.

use crate::{counts, replay};

pub(crate) const COMBINED: &str =
    r#"192.0.2.1 - ann [02/Mar/2026:01:30:00 +0130] "GET /a?k=1 HTTP/1.1" 404 - "-" "say \"hi\"""#;

pub(crate) const ENVOY: &str = r#"[2026-03-02T00:00:00.000Z] "GET /a?k=1 HTTP/2" 404 - 0 5 3 2 "192.0.2.1" "curl" "id" "shop.example" "10.0.0.1:80""#;

pub(crate) const CADDY: &str = r#"{"level":"info","ts":1772409600.0,"logger":"http.log.access.log0","msg":"handled request","request":{"remote_ip":"10.0.0.1","client_ip":"192.0.2.1","method":"GET","host":"shop.example","uri":"/a?k=1","headers":{"Cookie":["REDACTED"]}},"status":404}"#;

pub(crate) const TRAEFIK: &str = r#"{"ClientHost":"192.0.2.1","ClientUsername":"-","DownstreamStatus":404,"RequestHost":"shop.example","RequestMethod":"GET","RequestPath":"/a?k=1","StartUTC":"2026-03-02T00:00:00.000000001Z","level":"info","msg":"","request_X-Api-Key":"k","time":"2026-03-02T00:00:09Z"}"#;

pub(crate) const ALB: &str = r#"https 2026-03-02T00:00:09.000000Z app/shop/50dc 192.0.2.1:2817 10.0.0.1:80 0.086 0.048 0.037 404 404 0 57 "GET https://shop.example:443/a?k=1 HTTP/1.1" "curl/8" ECDHE-RSA-AES128-GCM-SHA256 TLSv1.2 arn:aws:x "Root=1-58" "shop.example" "arn:aws:y" 1 2026-03-02T00:00:00.000000Z "forward" "-" "-" "10.0.0.1:80" "404" "-" "-""#;

pub(crate) const WEIR: &str = r#"{"time":"2026-03-02T00:00:00.000000Z","client":"192.0.2.1","method":"GET","path":"/a","status":404,"seconds":0.1,"rule":null,"outcome":null}"#;

pub(crate) const HAPROXY: &str = r#"192.0.2.1:4711 [02/Mar/2026:00:00:00.000] web~ app/one 0/0/1/2/3 404 5 - - ---- 1/1/0/0/0 0/0 {shop.example|curl} "GET https://shop.example/a?k=1 HTTP/2.0""#;

pub(crate) const NGINX_JSON: &str = r#"{"time_local":"02/Mar/2026:00:00:00 +0000","remote_addr":"192.0.2.1","request":"GET /a?k=1 HTTP/1.1","status":"404","http_x_forwarded_for":""}"#;

pub(crate) const FORMATS: [(&str, &str); 8] = [
    ("haproxy", HAPROXY),
    ("json", NGINX_JSON),
    ("combined", COMBINED),
    ("envoy", ENVOY),
    ("caddy", CADDY),
    ("traefik", TRAEFIK),
    ("alb", ALB),
    ("weir", WEIR),
];

pub(crate) const RULE: &str =
    "[[rule]]\nname = 'a'\npath = '/a'\nmethods = 'GET'\nlimit = '1/h'\ncount_statuses = '404'\n";

/// The client that replay finds in `line`. Its time, method, path and status must be those of the samples.
pub(crate) fn client(settings: &str, line: &str) -> String {
    let report = replay(&format!("{settings}\n{RULE}"), format!("{line}\r\n{line}"));
    assert_eq!(report["from"], "2026-03-02T00:00:00Z", "{line}");
    assert_eq!(counts(&report["rules"][0]), [2, 1, 0, 1], "{line}");
    report["rules"][0]["top_clients"][0]["client"]
        .as_str()
        .unwrap()
        .to_owned()
}
