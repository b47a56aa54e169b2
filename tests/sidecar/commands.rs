//! The command line.

use std::{
    fs,
    process::{Command, Stdio},
};

use crate::support::{
    http::fetch,
    process::{Process, free_port, output},
};

fn weir(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_weir"));
    command.args(arguments);
    command
}

fn failure(arguments: &[&str]) -> String {
    let output = weir(arguments).output().unwrap();
    assert!(!output.status.success());
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn check_says_what_each_rule_does() {
    let words = output(&mut weir(&["check", "examples/weir.toml"]));
    for sentence in [
        "Listens on 127.0.0.1:8080, and forwards to http://127.0.0.1:3000.",
        "Rule \"login\":\n  Allows 5 per minute (sliding log) for each client address.\n  Applies to POST requests on /login.",
        "unless a delay of up to 2 seconds lets them through",
    ] {
        assert!(words.contains(sentence), "{words}");
    }
}

#[test]
fn check_gives_the_line_and_fails() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for (text, expected) in [
        ("\nlisten = '8080'", "line 2: \"8080\" is not an address"),
        (
            "\nupstream = 'http://127.0.0.1/api'",
            "line 2: the upstream has a path",
        ),
        (
            "\nupstrem = 'http://127.0.0.1'",
            "line 2: unknown field `upstrem`; did you mean `upstream`?",
        ),
        (
            "[sidecar]\nidle_timout = '1s'",
            "line 2: unknown field `idle_timout`; did you mean `idle_timeout`?",
        ),
        ("", "no rules and no upstream"),
    ] {
        std::fs::write(&file, text).unwrap();
        let error = failure(&["check", file.path().to_str().unwrap()]);
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn the_file_in_the_help_is_valid() {
    let help = output(&mut weir(&["--help"]));
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(
        &file,
        help.split("weir.toml:")
            .nth(1)
            .unwrap()
            .split("SIGHUP")
            .next()
            .unwrap(),
    )
    .unwrap();
    assert!(output(weir(&["check"]).arg(file.path())).contains("Rule \"api\""));
}

#[tokio::test(flavor = "multi_thread")]
async fn flags_alone_are_enough() {
    let (upstream, port) = (crate::upstream::start(), free_port());
    let (listen, upstream) = (format!("127.0.0.1:{port}"), upstream.url(""));
    let run = |limit| {
        [
            "run",
            "--listen",
            &listen,
            "--upstream",
            &upstream,
            "--limit",
            limit,
        ]
    };
    assert!(failure(&run("2/fortnight")).contains("is not a unit"));

    let mut process = Process::spawn(weir(&run("2/day")).stderr(Stdio::null()));
    process.wait_for_port(port);
    for status in [200, 200, 429] {
        assert_eq!(
            fetch(&format!("http://{listen}/"), &[]).await.status,
            status
        );
    }
    assert!(failure(&run("2/day")).contains("cannot listen on"));
}

fn file(text: &str) -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(
        &file,
        format!("{text}\n[[rule]]\nname = 'a'\nlimit = '1/s'"),
    )
    .unwrap();
    file
}

#[test]
fn an_empty_list_of_proxies_trusts_none() {
    for table in [
        "[sidecar]\nproxy_protocol = true",
        "[forward_auth]\nlisten = ':1'\ngateway = 'nginx'",
    ] {
        let file = file(&format!("upstream = ':2'\ntrusted_proxies = []\n{table}"));
        assert!(failure(&["check", file.path().to_str().unwrap()]).contains("trusted_proxies"));
    }
}

#[test]
fn check_describes_cors_origins_and_gives_a_bad_one_its_line_and_fix() {
    let good = file("cors_origins = 'HTTPS://app.example:443'");
    let words = output(weir(&["check"]).arg(good.path()));
    assert!(
        words.contains("pages from https://app.example can read refusals"),
        "{words}"
    );
    for (value, fix) in [
        ("'app.example'", "write a scheme and a host"),
        ("['https://app.example/login']", "has a path"),
        ("'https://*.example'", "list each origin"),
        ("true", "in quotes"),
    ] {
        let bad = file(&format!("\ncors_origins = {value}"));
        let error = failure(&["check", bad.path().to_str().unwrap()]);
        assert!(error.contains("line 2: ") && error.contains(fix), "{error}");
    }
}

#[test]
fn redis_with_no_namespace_gets_a_warning_from_check_and_at_start() {
    let redis = crate::support::redis::Redis::start();
    for (namespace, warnings) in [("", 1), ("namespace = 'default'", 0)] {
        let store = format!("[store]\nredis = '{}'\n{namespace}", redis.url());
        let words = output(weir(&["check"]).arg(file(&store).path()));
        let log = crate::support::weir::Weir::start("http://127.0.0.1:1", &store).log();
        for text in [words, log] {
            assert_eq!(
                text.matches("No `namespace` is set").count(),
                warnings,
                "{text}"
            );
        }
    }
}

#[test]
fn zones_work_on_a_machine_with_no_zone_database() {
    let empty = tempfile::tempdir().unwrap();
    std::fs::write(empty.path().join("UTC"), b"TZif").unwrap();
    let config = file("[[rule]]\nname = 'b'\nlimit = '1/month'\ntime_zone = 'Asia/Kathmandu'");
    let words = output(
        weir(&["check"])
            .arg(config.path())
            .env("TZDIR", empty.path()),
    );
    assert!(words.contains("at 00:00 Asia/Kathmandu"), "{words}");
}

#[test]
fn an_empty_secret_is_refused_even_after_a_prefix() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("weir.toml");
    for value in ["Bearer ${EMPTY}", "key-${EMPTY}*"] {
        let rule =
            format!("[[rule]]\nname = 'a'\nlimit = '1/s'\nunless = {{ 'header:x' = '{value}' }}");
        fs::write(&path, rule).unwrap();
        let mut check = crate::weir();
        let ran = check
            .arg("check")
            .arg(&path)
            .env("EMPTY", "")
            .output()
            .unwrap();
        assert!(String::from_utf8_lossy(&ran.stderr).contains("a variable is empty"));
    }
}
