//! `weir` as Envoy's rate limit service.

use std::{fs, process::Command, time::Duration};

use bytes::{BufMut, Bytes};
use futures_util::future::join_all;
use http::Request;
use prost::Message;
use tokio::{net::TcpStream, time::Instant};

use crate::{
    servers::{nginx_on_core, on_core},
    support::{
        envoy::Envoy,
        process::{free_port, output},
        rls::{Answer, Call, METHOD, OK},
        weir::Weir,
    },
    table::{Target, interleaved, median_round, row},
};

const CLIENTS: usize = 10_000;
const ROOMY: &str = "rate_limit: { unit: day, requests_per_unit: 1000000000 }";

/// With metrics on, and `count` descriptors: half of them exact, and half wildcards.
fn service(domain: &str, count: usize) -> Weir {
    let descriptor = |index: usize| {
        format!(
            "- {{ key: user, value: 'user-{index}-{}', {ROOMY} }}\n",
            ["0", "*"][index % 2]
        )
    };
    let descriptors: String = (1..count).map(descriptor).collect();
    let yaml = format!("domain: {domain}\ndescriptors:\n- {{ key: user, {ROOMY} }}\n{descriptors}");
    let (admin, port) = (free_port(), free_port());
    let config = format!(
        "admin = '127.0.0.1:{admin}'\n[envoy]\nlisten = '127.0.0.1:{port}'\nfiles = 'a.yaml'"
    );
    let files = [("weir.toml", &*config), ("a.yaml", &*yaml)];
    Weir::with_files(on_core("0", env!("CARGO_BIN_EXE_weir")), &[], &files, port)
}

fn framed(call: &Call) -> Bytes {
    let mut frame = vec![0];
    frame.put_u32(call.encoded_len() as u32);
    call.encode(&mut frame).unwrap();
    frame.into()
}

fn processor_seconds(weir: &Weir) -> f64 {
    let stat = fs::read_to_string(format!("/proc/{}/schedstat", weir.process.0.id())).unwrap();
    stat.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e9
}

/// Thousands of calls for each second of the server's processor time, so that the client sets no limit.
#[tokio::main(flavor = "current_thread")]
async fn rate(weir: &Weir, calls: &[Bytes]) -> f64 {
    let stream = TcpStream::connect(("127.0.0.1", weir.port)).await.unwrap();
    stream.set_nodelay(true).unwrap();
    let (sender, connection) = h2::client::handshake(stream).await.unwrap();
    tokio::spawn(connection);
    let (before, end) = (
        processor_seconds(weir),
        Instant::now() + Duration::from_millis(400),
    );
    let head = Request::post(weir.url(METHOD))
        .header("content-type", "application/grpc")
        .body(())
        .unwrap();
    let caller = async |_| {
        let mut count = 0;
        while Instant::now() < end {
            let mut sender = sender.clone().ready().await.unwrap();
            let (response, mut body) = sender.send_request(head.clone(), false).unwrap();
            body.send_data(fastrand::choice(calls).unwrap().clone(), true)
                .unwrap();
            let mut body = response.await.unwrap().into_body();
            let answer = body.data().await.unwrap().unwrap();
            body.flow_control().release_capacity(answer.len()).unwrap();
            assert_eq!(Answer::decode(&answer[5..]).unwrap().overall_code, OK);
            body.trailers().await.unwrap();
            count += 1;
        }
        count
    };
    let count: u32 = join_all((0..64).map(caller)).await.iter().sum();
    f64::from(count) / (processor_seconds(weir) - before) / 1e3
}

/// In microseconds, with one request at a time.
fn p99(port: u16) -> f64 {
    let url = format!("http://127.0.0.1:{port}/");
    let report = output(Command::new("wrk").args([
        "-t1",
        "-c1",
        "-d1s",
        "--latency",
        "-Hx-api-key: a",
        &url,
    ]));
    assert!(!report.contains("Non-2xx"), "{report}");
    let time = report
        .split("     99%")
        .nth(1)
        .unwrap()
        .split_whitespace()
        .next()
        .unwrap();
    let (number, unit) = time.split_at(time.len() - 2);
    number.parse::<f64>().unwrap() * if unit == "ms" { 1e3 } else { 1.0 }
}

pub(crate) fn run() {
    let call = |index| framed(&Call::new("shop", "user", format!("user-{index}-0")));
    let calls: Vec<_> = (0..CLIENTS).map(call).collect();
    // The second has no such domain, so it answers OK without deciding anything.
    let [few, always_ok, many] = [
        service("shop", 10),
        service("other", 10),
        service("shop", 10_000),
    ];
    let rates = interleaved(21, |contender| rate([&few, &always_ok][contender], &calls));
    row(
        "Decisions over gRPC on one core; the peer always answers OK",
        rates,
        "k/s",
        Target::AtLeast(0.8),
    );
    let rates = interleaved(21, |contender| rate([&many, &few][contender], &calls));
    row(
        "The same with 10,000 descriptors; the peer has 10",
        rates,
        "k/s",
        Target::AtLeast(0.9),
    );

    let origin = free_port();
    let _app = nginx_on_core(
        "1",
        &format!("server {{ listen 127.0.0.1:{origin}; return 200; }}"),
        origin,
    );
    let envoys = [true, false].map(|asks| {
        let port = free_port();
        let config = include_str!("../../examples/gateways/envoy-ratelimit.yaml")
            .replace("port_value: 8080 ", &format!("port_value: {port} "))
            .replace("port_value: 8081 ", &format!("port_value: {} ", few.port))
            .replace("port_value: 3000 ", &format!("port_value: {origin} "))
            .replace("descriptor_key: api_key", "descriptor_key: user")
            .replace("timeout: 0.02s", "timeout: 1s");
        let config = if asks {
            config
        } else {
            Envoy::proxy(port, origin, "", "")
        };
        (Envoy::launch(on_core("1", "envoy"), &config, port), port)
    });
    let [with, without] = median_round(
        11,
        |contender| p99(envoys[contender].1),
        |[with, without]| with - without,
    );
    println!(
        "| p99 through Envoy with the call; the peer is Envoy alone | {with:.0} µs | {without:.0} µs | +{:.0} µs | | |",
        with - without
    );
}
