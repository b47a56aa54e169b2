//! Reading log files and streams, and merging them in order of time.

use std::{io::Write, net::TcpListener};

use flate2::{Compression, write::GzEncoder};
use serde_json::{Value, json};

use crate::{BY_ADDRESS, Folder, counts, line, replay, succeeded, visits};

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn rotated_files_and_those_of_other_servers_merge_in_any_order() {
    let span = |start: u64| (start..start + 10_000).step_by(7);
    let folder = Folder::new(BY_ADDRESS)
        .with(
            "log.2.gz",
            [
                gzip(&visits(span(0).take(9))),
                gzip(&visits(span(0).skip(9))),
            ]
            .concat(),
        )
        .with("log.1", format!("\u{feff}{}", visits(span(10_000))))
        .with("other", visits(span(5_003)))
        .with("empty", "");
    let mut seconds: Vec<_> = [0, 10_000, 5_003, 20_000]
        .into_iter()
        .flat_map(span)
        .collect();
    seconds.sort();
    let whole = replay(BY_ADDRESS, visits(seconds));
    for order in ["- log.1 empty other log.2.gz", "log.2.gz other - log.1"] {
        let output = folder.run(
            &format!("--format json {order}"),
            &gzip(&visits(span(20_000))),
        );
        let report: Value = serde_json::from_str(&succeeded(output)).unwrap();
        assert_eq!(
            [&report["rules"], &report["lines"]],
            [&whole["rules"], &whole["lines"]]
        );
        assert_eq!([&report["late"], &report["skipped"]], [0, 0]);
    }
}

#[test]
fn a_stream_longer_than_its_preview_is_read_whole() {
    let log = visits([0])
        .replace("curl/8", &"x".repeat(10_000))
        .repeat(1_000);
    let output = Folder::new(BY_ADDRESS).run("--format json -", log.as_bytes());
    let report: Value = serde_json::from_str(&succeeded(output)).unwrap();
    assert_eq!(counts(&report["rules"][0]), [1_000, 2, 0, 998]);
}

#[test]
fn lines_beyond_the_window_are_reported_and_left_out() {
    let folder = Folder::new(BY_ADDRESS).with("log", visits([0, 1, 1_000, 1_001, 700, 2, 1_002]));
    let report = folder.json("log");
    assert_eq!(counts(&report["rules"][0]), [6, 5, 0, 1]);
    assert_eq!(report["logs"][0]["first_late_lines"], json!([6]));
    assert!(folder.text("log").contains("1 line came too late"));
    assert_eq!(
        counts(&folder.json("--window 1h log")["rules"][0]),
        [7, 5, 0, 2]
    );
}

#[test]
fn one_wrong_date_does_not_make_the_rest_late() {
    let report = replay(
        BY_ADDRESS,
        visits([0, 9_000_000_000].into_iter().chain(1..2_000)),
    );
    assert_eq!([&report["late"], &report["requests"]], [0, 2_001]);
}

#[test]
fn gzip_that_breaks_off_is_read_as_far_as_it_goes() {
    let packed = gzip(&visits(0..5_000));
    let report = replay(BY_ADDRESS, &packed[..packed.len() / 2]);
    assert!((2_000..3_000).contains(&report["requests"].as_u64().unwrap()));
    assert!(
        report["warnings"][0]
            .as_str()
            .unwrap()
            .contains("cut short")
    );
}

#[test]
fn an_empty_log_has_a_report() {
    let folder = Folder::new(BY_ADDRESS).with("log", "");
    assert!(folder.text("--html page.html log").contains("no requests"));
    assert_eq!(counts(&folder.json("log")["rules"][0]), [0; 4]);
}

#[test]
fn no_store_or_socket_is_touched() {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    server.set_nonblocking(true).unwrap();
    let address = server.local_addr().unwrap();
    for store in [
        format!("redis = 'redis://:${{WEIR_UNSET}}@{address}'\nrequired = true"),
        format!("postgres = 'postgres://app@{address}/app'"),
        "sqlite = 'counts.db'".to_owned(),
    ] {
        let config = format!(
            "listen = '{address}'\nupstream = 'http://{address}'\naccess_log = 'own.log'\n\
             admin_token = '${{WEIR_UNSET}}'\n[store]\n{store}\n{BY_ADDRESS}"
        );
        let folder = Folder::new(&config).with("log", visits(0..3));
        assert_eq!(folder.json("log")["refused"], 1);
        assert_eq!(std::fs::read_dir(&folder.0).unwrap().count(), 2);
    }
    assert!(server.accept().is_err());
}

#[test]
fn what_makes_the_figures_doubtful_is_a_warning() {
    let warnings = |config: &str, log: &str| replay(config, log)["warnings"].to_string();
    let rule = |fields| format!("[[rule]]\nname = 'a'\n{fields}");
    for fine in ["limit = ['99/h', '10/s']", "limit = '100/min'\nburst = 2"] {
        assert!(warnings(&rule(fine), &visits([0])).contains("too fine"));
    }
    assert_eq!(warnings(&rule("limit = '100/min'"), &visits([0])), "[]");
    let precise = r#"{"time":"2026-03-02T00:00:00.25Z","client":"192.0.2.1","method":"GET","path":"/","status":200}"#;
    assert_eq!(warnings(&rule("limit = '10/s'"), precise), "[]");

    let proxied = line("10.0.0.1", 0, "GET /", 200).replace('\n', " \"192.0.2.1\"");
    let trusting = format!("trusted_proxies = '10.0.0.0/8'\n{BY_ADDRESS}");
    assert!(
        warnings(&trusting, &line("10.0.0.1", 0, "GET /", 200)).contains("only a trusted proxy")
    );
    assert!(warnings(BY_ADDRESS, &proxied).contains("trusted_proxies"));
    assert_eq!(
        warnings(&format!("trusted_hops = 1\n{BY_ADDRESS}"), &proxied),
        "[]"
    );
}
