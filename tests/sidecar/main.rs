//! The real `weir` binary, between real clients and a real upstream.

#[path = "../support/mod.rs"]
mod support;

mod access_log;
mod addresses;
mod admin;
mod blocks;
mod browsers;
mod clients;
mod commands;
mod connections;
mod corrections;
mod deploying;
mod docs;
mod headers;
mod http2_upstreams;
mod key_server;
mod key_sets;
mod logins;
mod metrics;
mod proxying;
mod reloading;
mod shared_caps;
mod shared_limits;
mod status_page;
mod stopping;
mod token_budgets;
mod uploads;
mod upstream;
mod upstream_failures;
mod verified_tokens;

use std::process::Command;

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use self::support::{http::Server, process::output, weir::Weir};

fn start(config: &str) -> (Weir, Server) {
    let upstream = upstream::start();
    (Weir::start(&upstream.url(""), config), upstream)
}

fn rule(fields: &str) -> String {
    format!("[[rule]]\nname = 'test'\n{fields}\n")
}

fn curl(arguments: &[&str]) -> String {
    tokio::task::block_in_place(|| {
        output(
            Command::new("curl")
                .args(["-sS", "--noproxy", "*", "--max-time", "300"])
                .args(arguments),
        )
    })
}

fn weir() -> Command {
    Command::new(env!("CARGO_BIN_EXE_weir"))
}

/// The standard error of a command that must fail.
fn complaint(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(!output.status.success(), "{command:?} succeeded");
    String::from_utf8(output.stderr).unwrap()
}

/// What `weir run` says of a file that it must refuse.
fn refusal_of(config: &str) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    let header = "listen = '127.0.0.1:0'\nupstream = 'http://127.0.0.1:1'\n";
    std::fs::write(&file, [header, config].concat()).unwrap();
    complaint(weir().args(["run", "--config"]).arg(file.path()))
}

async fn open(weir: &Weir, bytes: &str) -> TcpStream {
    let mut stream = TcpStream::connect(("127.0.0.1", weir.port)).await.unwrap();
    stream.write_all(bytes.as_bytes()).await.unwrap();
    stream
}

/// What arrives until the sidecar closes the connection.
async fn until_closed(mut stream: TcpStream) -> String {
    let mut bytes = Vec::new();
    // A reset is a close too.
    let _ = tokio::time::timeout(support::secs(20), stream.read_to_end(&mut bytes))
        .await
        .expect("the connection stayed open");
    String::from_utf8_lossy(&bytes).into_owned()
}

/// Sends `head` byte for byte, followed by `Connection: close` and the blank line.
async fn raw(weir: &Weir, head: &str) -> String {
    until_closed(open(weir, &format!("{head}\r\nConnection: close\r\n\r\n")).await).await
}
