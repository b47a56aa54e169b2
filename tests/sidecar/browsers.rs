//! What a page on another origin is allowed to read.

use axum::Router;

use crate::{
    rule, start,
    support::{
        http::{Server, fetch},
        process::free_port,
        weir::Weir,
    },
};

const APP: &[(&str, &str)] = &[("origin", "https://app.example")];
const LISTED: &str = "cors_origins = ['https://App.example:443/', 'http://localhost:5173']\n";

#[tokio::test(flavor = "multi_thread")]
async fn a_listed_origin_can_read_a_refusal_and_others_cannot() {
    let (weir, _upstream) = start(&[LISTED, &rule("limit = '1/h'")].concat());
    fetch(&weir.url("/"), &[]).await;
    let refusal = fetch(&weir.url("/"), APP).await;
    assert_eq!(refusal.status, 429);
    assert_eq!(refusal.header("access-control-allow-origin"), APP[0].1);
    assert_eq!(refusal.header("access-control-allow-credentials"), "true");
    assert_eq!(refusal.header("vary"), "origin");
    let exposed = refusal.header("access-control-expose-headers");
    let ours = (refusal.headers.keys().map(|name| name.as_str()))
        .filter(|name| name.contains("ratelimit") || *name == "retry-after");
    assert_eq!(
        ours.filter(|name| exposed.split(", ").any(|it| it == *name))
            .count(),
        4
    );

    for headers in [&[("origin", "https://app.example.evil")][..], &[]] {
        let refusal = fetch(&weir.url("/"), headers).await;
        assert_eq!(
            (refusal.status, refusal.header("vary")),
            (429, "origin".into())
        );
        assert!(!format!("{:?}", refusal.headers).contains("access-control"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn any_origin_can_read_a_refusal_or_an_outage_with_no_vary() {
    let config = ["cors_origins = '*'\n", &rule("limit = '1/h'")].concat();
    let weir = Weir::start(&format!("http://127.0.0.1:{}", free_port()), &config);
    for status in [502, 429] {
        let reply = fetch(&weir.url("/"), APP).await;
        assert_eq!(reply.status, status);
        let names = [
            "access-control-allow-origin",
            "access-control-allow-credentials",
            "vary",
        ];
        assert_eq!(names.map(|name| reply.header(name)), ["*", "", ""]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_upstream_decides_who_reads_its_responses_and_the_limit_headers_are_added() {
    let shared = async || {
        [
            ("access-control-allow-origin", APP[0].1),
            ("access-control-expose-headers", "etag"),
            ("vary", "Accept, Origin"),
        ]
    };
    let upstream = Server::start(Router::new().route("/shared", axum::routing::get(shared)));
    let weir = Weir::start(
        &upstream.url(""),
        &[LISTED, &rule("limit = '9/h'")].concat(),
    );
    let reply = fetch(&weir.url("/shared"), APP).await;
    assert_eq!(reply.header("access-control-allow-origin"), APP[0].1);
    assert!(
        reply
            .header("access-control-expose-headers")
            .starts_with("etag|retry-after, x-ratelimit-limit")
    );
    assert_eq!(reply.header("vary"), "Accept, Origin");

    let private = fetch(&weir.url("/private"), APP).await;
    assert!(!format!("{:?}", private.headers).contains("access-control"));
}
