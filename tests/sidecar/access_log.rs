//! The access log.

use std::{fs, path::Path, process::Stdio};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{
    open, raw, refusal_of, start,
    support::{
        eventually,
        http::{Reply, client, fetch, request},
        process::free_port,
        weir::Weir,
    },
    weir,
};

async fn lines(path: &Path, count: usize) -> Vec<Value> {
    let read = || fs::read_to_string(path).unwrap_or_default();
    eventually("the lines are written", async || {
        read().matches('\n').count() >= count
    })
    .await;
    read()
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn each_request_has_a_line_with_its_rule_and_outcome_and_no_secret() {
    let dir = TempDir::new().unwrap();
    let path = dir.path().join("access.log");
    let (mut weir, _upstream) = start(&format!(
        "access_log = '{}'
         trusted_proxies = '127.0.0.1'
         rule = [
             {{ name = 'api', path = '/api/{{*rest}}', key = 'bearer', limit = '2/h', missing_key = 'refuse' }},
             {{ name = 'trial', path = '/api/new', limit = '1/h', shadow = true }},
             {{ name = 'paced', path = '/paced', limit = '1/3s', overload = 'delay', max_wait = '9s' }},
         ]",
        path.display()
    ));
    let headers = [
        ("authorization", "Bearer secret"),
        ("host", "secret"),
        ("x-forwarded-for", "192.0.2.1"),
    ];
    for target in [
        "/api/new?secret",
        "/api/new",
        "/api/new",
        "/paced",
        "/paced",
    ] {
        fetch(&weir.url(target), &headers).await;
    }
    fetch(&weir.url("/api/old"), &[]).await;
    raw(&weir, "DELETE http://secret/\"\\é HTTP/1.1\r\nHost: a").await;
    let found = lines(&path, 7).await;
    let brief = |line: &Value| {
        json!(["client", "path", "status", "rule", "outcome"].map(|name| &line[name]))
    };
    assert_eq!(
        found.iter().map(brief).collect::<Vec<_>>(),
        [
            json!(["192.0.2.1", "/api/new", 200, "api", "allowed"]),
            json!(["192.0.2.1", "/api/new", 200, "trial", "would_refuse"]),
            json!(["192.0.2.1", "/api/new", 429, "api", "rejected"]),
            json!(["192.0.2.1", "/paced", 200, "paced", "allowed"]),
            json!(["192.0.2.1", "/paced", 200, "paced", "delayed"]),
            json!(["127.0.0.1", "/api/old", 400, "api", "rejected"]),
            json!(["127.0.0.1", "/\"\\é", 200, null, null]),
        ]
    );
    assert!(!fs::read_to_string(&path).unwrap().contains("secret"));
    assert!(found[6]["method"] == "DELETE" && found[0]["time"].as_str().unwrap().ends_with('Z'));

    fs::rename(&path, dir.path().join("rotated")).unwrap();
    weir.reloads_after(|| weir.process.signal("HUP")).await;
    let leaving = open(&weir, "GET /sleep/60000 HTTP/1.1\r\nHost: a\r\n\r\n").await;
    fetch(&weir.url("/"), &[]).await;
    drop(leaving);
    weir.process.signal("TERM");
    weir.process.0.wait().unwrap();
    assert_eq!(lines(&path, 0).await[1]["status"], 499);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reader_that_has_stopped_stalls_no_request_and_not_the_exit() {
    let (upstream, admin, mut command) = (crate::upstream::start(), free_port(), weir());
    command.stdout(Stdio::piped());
    let config = format!("admin = '127.0.0.1:{admin}'");
    let mut weir = Weir::with_flags(command, &["--access-log", "-"], &upstream.url(""), &config);
    let (client, url) = (client(false), weir.url(&"/long".repeat(1_000)));
    for _ in 0..2_500 {
        assert_eq!(
            Reply::read(client.request(request(&url, &[])).await.unwrap())
                .await
                .status,
            200
        );
    }
    let metrics = fetch(&format!("http://127.0.0.1:{admin}/metrics"), &[]).await;
    assert!(metrics.text().contains("\nweir_access_log_dropped_total "));
    weir.process.signal("TERM");
    eventually("it exits", async || {
        weir.process.0.try_wait().unwrap().is_some()
    })
    .await;
}

#[test]
fn a_log_that_cannot_be_written_is_refused_at_start() {
    assert!(
        refusal_of("access_log = '/no/such/folder/log'").contains("cannot write the access log")
    );
}
