//! Lines that are skipped, because they are damaged or are not requests.

use proptest::prelude::*;

use crate::{
    BY_ADDRESS, Folder, counts, replay,
    samples::{COMBINED, ENVOY, FORMATS, NGINX_JSON, RULE},
    support::seeded,
    visits,
};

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
fn bad_lines_are_skipped_with_their_numbers_and_reasons() {
    let good = visits([0]);
    let log = [
        &good.repeat(9),
        "nonsense\n",
        &good.replace("Mar", "Foo"),
        &good.replace("200", "2x0"),
        &good.replace("curl", &"x".repeat(200_000)),
        &good.replace("GET /", &format!("GET /{}", "<".repeat(30_000))),
        "\r\n",
        &good,
        &good[..good.len() - 4],
    ];
    let folder = Folder::new(BY_ADDRESS).with("log", log.concat());
    let report = folder.json("log");
    assert_eq!(
        [&report["lines"], &report["skipped"], &report["requests"]],
        [17, 7, 10]
    );
    let skipped = report["logs"][0]["skipped"].as_array().unwrap().iter();
    let reasons: Vec<_> = skipped
        .map(|it| format!("{} {}", it["why"], it["first_lines"]))
        .collect();
    assert_eq!(
        reasons.join(" "),
        r#""too long, at over 64 KiB" [13,14] "not in the log's format" [10] "cut short" [17] "no valid time" [11] "no valid status" [12] "empty" [15]"#
    );
    assert!(folder.text("log").contains("Of 17 lines, 7 were skipped."));
}

#[test]
fn a_log_that_is_mostly_unreadable_stops_the_run_with_the_cause() {
    let good = visits(0..3);
    let utf16: Vec<_> = format!("\u{feff}{good}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for (content, cause) in [
        (
            "2026/03/02 00:00:00 [error] 7#7: open() failed\n"
                .repeat(20_000)
                .into(),
            "error log",
        ),
        (b"{\"remote\":\"192.0.2.1\"}\n".to_vec(), "It is JSON"),
        (b"\x28\xb5\x2f\xfd\x04\n\x01".to_vec(), "zstdcat"),
        (good.replace("+0000", "").into(), "Its times"),
        (vec![b'x'; 300_000], "over 64 KiB"),
        (good.repeat(999).replace('\n', " ").into(), "LF or CRLF"),
        (utf16, "UTF-16"),
        (
            (visits([0]) + &"sk_secret\n".repeat(2)).into(),
            "custom format",
        ),
    ] {
        let error = Folder::new(BY_ADDRESS).with("log", content).error("log");
        assert!(
            error.starts_with("error: log") && error.contains(cause),
            "{error}"
        );
        assert!(!error.contains("sk_secret"));
    }
    let folder = Folder::new(BY_ADDRESS).with("log", good);
    assert!(
        folder
            .error("--input-format caddy log")
            .contains("set it to combined")
    );
    assert_eq!(folder.json("--input-format common log")["requests"], 3);
    assert!(folder.error("log ./log").contains("named twice"));
    assert!(folder.error("log .").contains("is a folder"));
    assert!(folder.error("log missing").contains("cannot read missing"));
}

#[test]
fn an_error_log_among_the_requests_is_skipped() {
    let errors = "2026/03/02 00:00:00 [error] 7#7: open() failed\n[Mon Mar 02 00:00:00.1 2026] [core:notice] AH00094\n";
    let folder = Folder::new(BY_ADDRESS)
        .with("errors", errors)
        .with("log", errors.repeat(9) + &visits([0]));
    let report = folder.json("errors log");
    assert_eq!([&report["requests"], &report["skipped"]], [1, 20]);
}
