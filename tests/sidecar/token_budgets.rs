//! The manual's token budget, in front of a stand-in for model APIs.

use std::convert::Infallible;

use axum::{
    Router,
    body::Body,
    extract::Path,
    http::{HeaderMap, StatusCode},
    response::Response,
    routing::get,
};
use futures_util::{StreamExt, stream};
use http_body_util::BodyExt;

use crate::support::{
    eventually,
    http::{Server, client, fetch, request},
    models::{TOKENS, answers, chat_chunk, gzipped},
    ms,
    process::{free_port, output},
    weir::Weir,
};

const PAGE: &str = include_str!("../../docs/tokens.md");

fn stand_in() -> Server {
    let answer = async |Path(name): Path<String>, headers: HeaderMap| {
        let answer = answers().into_iter().find(|it| it.name == name).unwrap();
        let is_gzipped = headers
            .get("accept-encoding")
            .is_some_and(|it| it == "gzip");
        let parts = stream::iter(answer.parts).then(move |part| async move {
            tokio::time::sleep(ms(2)).await;
            Ok::<_, Infallible>(if is_gzipped {
                gzipped(part.as_bytes())
            } else {
                part.into()
            })
        });
        let head = Response::builder().header("content-type", answer.content_type);
        let head = head.header(
            "content-encoding",
            if is_gzipped { "gzip" } else { "identity" },
        );
        head.body(Body::from_stream(parts)).unwrap()
    };
    let endless = async || {
        let events = Ok::<_, Infallible>(chat_chunk(&serde_json::Value::Null).repeat(3_000));
        Body::from_stream(stream::iter([events]).chain(stream::pending()))
    };
    let app = Router::new()
        .route("/{name}", get(answer))
        .route("/endless", get(endless))
        .route(
            "/broken",
            get(async || (StatusCode::BAD_GATEWAY, "{\"usage\":{\"total_tokens\":9}}")),
        );
    Server::start(app)
}

/// Uses the file in docs/tokens.md, with the `adjust` that the page's table gives for `fields`. Also returns
/// the admin port.
fn start(upstream: &Server, fields: &[&str]) -> (Weir, u16) {
    let file = PAGE
        .split("```toml\n")
        .nth(1)
        .unwrap()
        .split("```")
        .next()
        .unwrap();
    let row = PAGE
        .split('`')
        .rfind(|it| it.contains(&format!("\"body:{}\"", fields[0])));
    let rules = file
        .split_once("\n\n")
        .unwrap()
        .1
        .replace("\"body:usage.total_tokens\"", row.unwrap());
    let admin = free_port();
    let config =
        format!("admin = '127.0.0.1:{admin}'\nadmin_token = 'a-long-and-secret-token'\n{rules}");
    (Weir::start(&upstream.url(""), &config), admin)
}

async fn month_comes_to(weir: &Weir, key: &str, used: u64) {
    let expected = format!("20000000000 per month: {used} used");
    eventually(&format!("{key} has {used}"), async || {
        let mut command = crate::weir();
        command
            .args(["usage", "--config"])
            .arg(weir.path("weir.toml"))
            .args(["tokens", key]);
        tokio::task::block_in_place(|| output(&mut command)).starts_with(&expected)
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn each_format_is_charged_its_tokens_and_passes_unchanged() {
    let upstream = stand_in();
    for answer in answers() {
        let (weir, _) = start(&upstream, answer.fields);
        let (url, token) = (
            weir.url(&format!("/{}", answer.name)),
            ("authorization", "Bearer acme"),
        );
        assert_eq!(fetch(&url, &[token]).await.text(), answer.parts.concat());
        let compressed = fetch(&url, &[token, ("accept-encoding", "zstd, br, gzip")]).await;
        assert_eq!(compressed.header("content-encoding"), "gzip");
        month_comes_to(&weir, "acme", 2 * TOKENS).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_that_leaves_pays_for_the_events_and_an_error_is_free() {
    let upstream = stand_in();
    let (weir, admin) = start(&upstream, &["usage.total_tokens"]);
    let token = [("authorization", "Bearer hasty")];
    assert_eq!(fetch(&weir.url("/broken"), &token).await.status, 502);
    for (http2, used) in [(false, 3_000), (true, 6_000)] {
        let client = client(http2);
        let mut body = client
            .request(request(&weir.url("/endless"), &token))
            .await
            .unwrap()
            .into_body();
        let mut left = 3_000 * chat_chunk(&serde_json::Value::Null).len();
        while left > 0 {
            left -= body
                .frame()
                .await
                .unwrap()
                .unwrap()
                .into_data()
                .unwrap()
                .len();
        }
        drop(body);
        month_comes_to(&weir, "hasty", used).await;
    }
    let metrics = fetch(&format!("http://127.0.0.1:{admin}/metrics"), &[]).await;
    assert!(
        metrics
            .text()
            .contains("weir_guessed_costs_total{rule=\"tokens\"} 2\n")
    );
}
