//! Costs that are read from a response's body.

mod support;

use std::{convert::Infallible, io::Write};

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream};
use http::{HeaderMap, Request, Response};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use serde_json::{Value, json};
use support::{
    models::{TOKENS, answers, chat_chunk, gzipped},
    yearly,
};
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::{CostSource, Key, MemoryStore, RateLimitLayer, Rule, key};

const ESTIMATE: u64 = 50;

fn rule(sources: &[&str]) -> Rule {
    let quota = yearly(0)
        .fixed_window()
        .with_count(1_000_000_000_000_000)
        .unwrap();
    let source = |text: &&str| text.parse().or_else(|_| CostSource::body(text)).unwrap();
    (Rule::new("tokens", quota, key::global()).cost(|_| ESTIMATE))
        .adjust_from(sources.iter().map(source))
}

/// A response, and how much of it the client reads.
struct Exchange {
    head: Response<()>,
    frames: Vec<Bytes>,
    trailers: Option<HeaderMap>,
    /// The client leaves after the frames, before the body has ended.
    leaves: bool,
}

impl Exchange {
    fn of(frames: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        Self {
            head: Response::new(()),
            frames: (frames
                .into_iter()
                .map(|it| Bytes::copy_from_slice(it.as_ref())))
            .collect(),
            trailers: None,
            leaves: false,
        }
    }

    fn with(mut self, name: &'static str, value: &str) -> Self {
        self.head.headers_mut().insert(name, value.parse().unwrap());
        self
    }

    fn left(self) -> Self {
        Self {
            leaves: true,
            ..self
        }
    }

    /// What it is charged. Each frame must reach the client at once, as it is.
    fn cost(&self, rule: Rule) -> u64 {
        let store = MemoryStore::builder().max_keys(16).build().unwrap();
        let layer = RateLimitLayer::from_rules([rule])
            .unwrap()
            .store("test", store);
        let respond = |_: Request<()>| {
            let data = self.frames.iter().cloned().map(Frame::data);
            let frames = stream::iter(data.chain(self.trailers.clone().map(Frame::trailers)));
            let body = StreamBody::new(frames.map(Ok::<_, Infallible>));
            std::future::ready(Ok::<_, Infallible>(self.head.clone().map(|()| body)))
        };
        let call = layer.layer(service_fn(respond)).oneshot(Request::new(()));
        let mut body = call.now_or_never().unwrap().unwrap().into_body();
        let mut next = || body.frame().now_or_never().unwrap().map(Result::unwrap);
        for sent in &self.frames {
            assert!(std::ptr::eq(
                &next().unwrap().into_data().unwrap()[..],
                &sent[..]
            ));
        }
        while !self.leaves && next().is_some() {}
        drop(body);
        let usage = layer.handle().usage("tokens", Key::global()).now_or_never();
        usage.unwrap().unwrap()[0].used()
    }
}

/// `bytes` whole, split in two at every byte, and one byte at a time.
fn splits(bytes: &[u8]) -> impl Iterator<Item = Exchange> {
    let in_two = (0..bytes.len()).map(|at| Exchange::of(<[_; 2]>::from(bytes.split_at(at))));
    in_two.chain([Exchange::of([bytes]), Exchange::of(bytes.chunks(1))])
}

#[test]
fn every_format_is_counted_however_it_is_split_or_compressed() {
    for answer in answers() {
        let plain = answer.parts.concat().into_bytes();
        let mut zlib = flate2::write::ZlibEncoder::new(Vec::new(), flate2::Compression::fast());
        zlib.write_all(&plain).unwrap();
        let members = answer
            .parts
            .iter()
            .flat_map(|it| gzipped(it.as_bytes()))
            .collect();
        let codings = [
            ("GZIP", gzipped(&plain)),
            ("gzip", members),
            ("deflate", zlib.finish().unwrap()),
            ("identity", plain),
        ];
        for (coding, bytes) in codings {
            for exchange in splits(&bytes) {
                let cost = exchange
                    .with("content-encoding", coding)
                    .cost(rule(answer.fields));
                assert_eq!(cost, TOKENS, "{}, {coding}", answer.name);
            }
        }
    }
}

fn any_json(random: &mut fastrand::Rng, depth: u32) -> Value {
    const NAMES: [&str; 6] = ["a", "b", "a/b", "ab", "", "\"a\":1,é\\"];
    let some = |random: &mut fastrand::Rng| 0..random.usize(..5);
    match random.u8(if depth == 0 { 0..5 } else { 2..10 }) {
        0 => json!([json!(null), json!(true), json!(-3), json!(-0.5)][random.usize(..4)]),
        1 => json!(NAMES[random.usize(..6)].repeat(random.usize(..3) * random.usize(..99))),
        2 | 3 => json!(random.u32(..)),
        4 => json!(f64::from(random.u16(..)) * [1e-9, 0.25, 1.0, 1e9][random.usize(..4)]),
        5 => some(random).map(|_| any_json(random, depth - 1)).collect(),
        _ => (some(random).map(|_| (NAMES[random.usize(..6)], any_json(random, depth - 1))))
            .collect(),
    }
}

/// The last number in `value` whose path ends with `wanted`. An array is a step that no name matches.
fn last_number(value: &Value, path: &[&str], wanted: &[&str]) -> Option<u64> {
    let inside = |name: &str, value| last_number(value, &[path, &[name]].concat(), wanted);
    match value {
        Value::Number(number) if path.ends_with(wanted) => number
            .as_f64()
            .filter(|it| *it >= 0.0)
            .map(|it| it.ceil() as u64),
        Value::Array(items) => items.iter().rev().find_map(|it| inside("[]", it)),
        Value::Object(fields) => fields.iter().rev().find_map(|(name, it)| inside(name, it)),
        _ => None,
    }
}

#[test]
fn it_finds_what_serde_json_does() {
    let mut found = 0;
    for seed in 0..400 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let paths = [
            &["a"][..],
            &["a.b", "b"],
            &["a.a", "b.a/b"],
            &["b.a.b", "ab"],
        ][random.usize(..4)];
        let event = |_| json!({ "b": any_json(random, 3) });
        let values: Vec<_> = (0..1 + seed % 3).map(event).collect();
        let last = |path: &&str| {
            let wanted: Vec<_> = path.split('.').collect();
            values
                .iter()
                .rev()
                .find_map(|it| last_number(it, &[], &wanted))
        };
        let expected = paths.iter().filter_map(last).reduce(|a, b| a + b);
        found += u32::from(expected.is_some());
        let write = |value: &Value| match seed % 5 {
            0 => format!("{value:#}"),
            1 => format!("{value}\n")
                .replace("\"a\":", "\"\\u0061\" :")
                .replace('/', "\\/"),
            2 => format!("data:{value}\n\n"),
            3 => format!(
                "id: {{\"a\":1}}\r\ndata: {}\r\n\r\n",
                format!("{value:#}").replace('\n', "\r\ndata: ")
            ),
            _ => format!(": \"a\": 1\rdata: {value}\r\r"),
        };
        let text: String = values.iter().map(write).collect();
        for exchange in splits(text.as_bytes()).filter(|_| text.len() < 500 || random.u8(..20) == 0)
        {
            assert_eq!(
                exchange.cost(rule(paths)),
                expected.unwrap_or(ESTIMATE),
                "{paths:?} in {text}"
            );
        }
    }
    assert!((100..390).contains(&found), "{found}");
}

#[test]
fn bad_json_and_bad_compression_pass_on_and_spoil_no_later_event() {
    let (field, last) = (&["usage.total_tokens"], "{\"usage\":{\"total_tokens\":7}}");
    let deep = "[{\"usage\":".repeat(100_000);
    for bad in [
        "{\"usage\":{\"total_tokens\":\"cut",
        "}}]]\u{0}:::,",
        "{\"usage\":{\"total_tokens\":1e999}}",
        &deep,
    ] {
        let events = [format!("data: {bad}\n\n"), format!("data: {last}\n\n")];
        assert_eq!(Exchange::of(events).cost(rule(field)), 7, "{bad:.40}");
    }
    assert_eq!(
        Exchange::of(["{\"text\":\"cut\n", last]).cost(rule(field)),
        7
    );
    for coding in ["gzip", "deflate", "br"] {
        let exchange = Exchange::of([last, last]).with("content-encoding", coding);
        assert_eq!(exchange.cost(rule(field)), ESTIMATE);
    }
}

#[test]
fn with_no_final_figure_the_cost_is_the_estimate_or_the_events() {
    let field = &["usage.total_tokens"];
    let (words, usage) = (
        chat_chunk(&Value::Null),
        chat_chunk(&json!({ "total_tokens": 9 })),
    );
    let events = |count| vec![&*words; count];
    for (exchange, cost) in [
        (Exchange::of(events(10)), ESTIMATE),
        (Exchange::of(events(300)), 300),
        (Exchange::of(events(300)).left(), 300),
        (Exchange::of(vec!["{\"a\":{}}\n"; 300]).left(), 300),
        (Exchange::of(["<html>502</html>"]), ESTIMATE),
        // Clients hang up when they have read the closing event.
        (Exchange::of([&words, &usage, "data: [DONE]\n\n"]).left(), 9),
        (Exchange::of([&usage]).left(), ESTIMATE),
        (
            Exchange::of([vec![&*usage], events(300)].concat()).left(),
            309,
        ),
        (
            Exchange::of([&usage])
                .with("content-length", &usage.len().to_string())
                .left(),
            9,
        ),
    ] {
        assert_eq!(
            exchange.cost(rule(field)),
            cost,
            "{:?}",
            exchange.frames.last()
        );
    }
}

#[test]
fn headers_trailers_and_bytes_are_added_up() {
    let mut exchange = Exchange::of(["{\"used\":", "1000}"]).with("x-cost", "20.5");
    exchange.trailers = Some(HeaderMap::from_iter([(
        "x-more".parse().unwrap(),
        300.into(),
    )]));
    for (sources, cost) in [
        (&["bytes"][..], 13),
        (&["header:x-cost"], 21),
        (&["trailer:x-more"], 300),
        (&["header:x-cost", "body:absent"], ESTIMATE),
        (&["header:x-cost", "trailer:absent"], ESTIMATE),
        (&["trailer:x-cost", "header:x-more"], ESTIMATE),
        (
            &[
                "body:used",
                "bytes",
                "header:x-cost",
                "trailer:x-more",
                "body:absent",
            ],
            1_334,
        ),
    ] {
        assert_eq!(exchange.cost(rule(sources)), cost, "{sources:?}");
    }
    assert_eq!(Exchange::of(["12345"]).left().cost(rule(&["bytes"])), 5);
}

#[test]
fn a_status_that_does_not_count_is_free_whatever_its_body_says() {
    let mut exchange = Exchange::of(["{\"used\":1000}"]);
    for (status, cost) in [(200, 1_000), (500, 0)] {
        *exchange.head.status_mut() = status.try_into().unwrap();
        assert_eq!(
            exchange.cost(rule(&["used"]).count_statuses(|it| it.is_success())),
            cost
        );
    }
}

#[test]
fn memory_does_not_grow_with_an_event_of_fifty_megabytes() {
    let (start, end) = (
        "data: {\"text\":\"",
        "\",\"usage\":{\"total_tokens\":7}}\n\n",
    );
    let text = [start, &"words and \\\"more\\\" ".repeat(2_700_000), end].concat();
    for (coding, bytes) in [
        ("gzip", gzipped(text.as_bytes())),
        ("identity", text.into_bytes()),
    ] {
        let exchange = Exchange::of(bytes.chunks(1 << 20)).with("content-encoding", coding);
        let used = allocation_counter::measure(|| {
            assert_eq!(exchange.cost(rule(&["usage.total_tokens"])), 7)
        });
        assert!(used.bytes_max < 200_000, "{coding}: {used:?}");
    }
}

#[tokio::test]
async fn a_client_cannot_ask_for_a_coding_that_hides_its_cost() {
    for (source, asked, sent) in [
        ("used", "gzip, deflate", "gzip"),
        ("used", "br, GZip;q=0.5,zstd, *", "gzip"),
        ("used", "br, gzip;q=0", "identity"),
        ("used", "gzip;br", "identity"),
        ("bytes", "br", "br"),
    ] {
        let echo =
            async |headers: HeaderMap| headers["accept-encoding"].to_str().unwrap().to_owned();
        let layer = RateLimitLayer::from_rules([rule(&[source])]).unwrap();
        let app = axum::Router::new().fallback(echo).layer(layer);
        assert_eq!(
            support::http::call(&app, "/", &[("accept-encoding", asked)])
                .await
                .text(),
            sent
        );
    }
}

#[test]
fn a_source_that_cannot_be_read_is_refused_with_the_fix() {
    for (text, fix) in [
        ("body:", "usage.total_tokens"),
        ("body:a..b", "dots"),
        ("trailer:a b", "letters"),
        ("json:a", "body:PATH"),
    ] {
        let error = text.parse::<CostSource>().unwrap_err().to_string();
        assert!(error.contains(fix), "{error}");
    }
    for (sources, fix) in [(&[][..], "give 1 to 8"), (&["a", "b", "a"], "list it once")] {
        let error = RateLimitLayer::from_rules([rule(sources)])
            .unwrap_err()
            .to_string();
        assert!(error.contains(fix), "{error}");
    }
}
