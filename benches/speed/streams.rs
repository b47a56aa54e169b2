//! What reading a cost from a stream adds to the sidecar's processor time.

use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    sync::mpsc,
    thread,
};

use crate::{
    servers::on_core,
    support::{models::chat_chunk, weir::Weir},
    table::{Target, interleaved, row},
};

const EVENTS: usize = 20_000;

/// The time that the process has had on a processor, in nanoseconds.
fn processor_time(weir: &Weir) -> f64 {
    let tasks = std::fs::read_dir(format!("/proc/{}/task", weir.process.0.id())).unwrap();
    let of = |task: std::fs::DirEntry| -> f64 {
        let figures = std::fs::read_to_string(task.path().join("schedstat")).unwrap();
        figures.split(' ').next().unwrap().parse().unwrap()
    };
    tasks.map(Result::unwrap).map(of).sum()
}

fn read_until(stream: &mut TcpStream, end: &[u8]) {
    let (mut buffer, mut tail) = ([0; 1 << 16], Vec::new());
    while !tail.ends_with(end) {
        let count = stream.read(&mut buffer).unwrap();
        assert!(count > 0);
        tail.extend_from_slice(&buffer[..count]);
        tail.drain(..tail.len().saturating_sub(end.len()));
    }
}

/// Nanoseconds for each event. Each is a chunk of its own, and `at_once` are sent when the last have arrived.
fn stream(weir: &Weir, upstream: &mpsc::Receiver<TcpStream>, at_once: usize) -> f64 {
    let mut client = TcpStream::connect(("127.0.0.1", weir.port)).unwrap();
    client
        .write_all(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n")
        .unwrap();
    let mut origin = upstream.recv().unwrap();
    origin.set_nodelay(true).unwrap();
    read_until(&mut origin, b"\r\n\r\n");
    let head = "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n";
    origin.write_all(head.as_bytes()).unwrap();
    let chunk = |event: &str| format!("{:x}\r\n{event}\r\n", event.len());
    let event = chat_chunk(&serde_json::Value::Null);
    let events = chunk(&event).repeat(at_once - 1) + &chunk(&event.replace("null}\n", "true}\n"));
    let before = processor_time(weir);
    for _ in 0..EVENTS / at_once {
        origin.write_all(events.as_bytes()).unwrap();
        read_until(&mut client, b"true}\n\n\r\n");
    }
    (processor_time(weir) - before) / EVENTS as f64
}

pub(crate) fn run() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let (accepted, upstream) = mpsc::channel();
    thread::spawn(move || {
        listener
            .incoming()
            .try_for_each(|it| accepted.send(it.unwrap()))
    });
    let sidecars = ["adjust = 'body:usage.total_tokens'", ""].map(|adjust| {
        let rule = format!("[[rule]]\nname = 'tokens'\nlimit = '20_000_000_000/month'\n{adjust}");
        Weir::launch(on_core("0", env!("CARGO_BIN_EXE_weir")), &url, &rule)
    });
    for (at_once, pace) in [(1, "one at a time"), (20, "20 at a time")] {
        let times = interleaved(15, |contender| {
            stream(&sidecars[contender], &upstream, at_once)
        });
        let work =
            format!("Sidecar's time for an event of 220 bytes, {pace}; the peer reads no cost");
        row(&work, times, "ns", Target::AtMost(1.15));
    }
}
