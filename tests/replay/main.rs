//! `weir replay`, as the real binary.

#[path = "../support/mod.rs"]
mod support;

mod client_address;
mod figures;
mod formats;
mod json_logs;
mod reading;
mod report;
mod rules;
mod samples;
mod servers;
mod skipped_lines;

use std::{
    fs,
    io::Write,
    path::PathBuf,
    process::{Command, Output, Stdio},
    time::{Duration, UNIX_EPOCH},
};

use serde_json::Value;
use tempfile::TempDir;

/// 2 March 2026, 00:00 UTC.
const START: u64 = 1_772_409_600;

const BY_ADDRESS: &str = "[[rule]]\nname = 'all'\nlimit = '2/min'\nalgorithm = 'sliding-log'\n";

/// A folder with a `weir.toml`, and logs.
struct Folder(TempDir);

impl Folder {
    fn new(config: &str) -> Self {
        Self(TempDir::new().unwrap()).with("weir.toml", config)
    }

    fn with(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        fs::write(self.path(name), content).unwrap();
        self
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn run(&self, arguments: &str, input: &[u8]) -> Output {
        let mut child = Command::new(env!("CARGO_BIN_EXE_weir"))
            .args(["replay", "--config", "weir.toml"])
            .args(arguments.split(' '))
            .current_dir(&self.0)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        child.stdin.take().unwrap().write_all(input).unwrap();
        child.wait_with_output().unwrap()
    }

    fn text(&self, arguments: &str) -> String {
        succeeded(self.run(arguments, b""))
    }

    fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.text(&format!("--format json {arguments}"))).unwrap()
    }

    fn error(&self, arguments: &str) -> String {
        let output = self.run(arguments, b"");
        assert_eq!(
            (output.status.code(), &output.stdout[..]),
            (Some(1), &b""[..])
        );
        String::from_utf8(output.stderr).unwrap()
    }
}

fn succeeded(output: Output) -> String {
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

fn replay(config: &str, log: impl AsRef<[u8]>) -> Value {
    Folder::new(config).with("log", log).json("log")
}

/// How many requests a rule matched, allowed, delayed and refused.
fn counts(rule: &Value) -> [u64; 4] {
    ["matched", "allowed", "delayed", "refused"].map(|name| rule[name].as_u64().unwrap())
}

/// A line of the combined format, `second`s after [`START`].
fn line(client: &str, second: u64, request: &str, status: u16) -> String {
    let date = httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(START + second));
    let time = format!("{}:{}", date[5..16].replace(' ', "/"), &date[17..25]);
    format!("{client} - - [{time} +0000] \"{request} HTTP/1.1\" {status} 5 \"-\" \"curl/8\"\n")
}

/// One client's requests at these seconds.
fn visits(seconds: impl IntoIterator<Item = u64>) -> String {
    let visit = |second| line("192.0.2.1", second, "GET /", 200);
    seconds.into_iter().map(visit).collect()
}
