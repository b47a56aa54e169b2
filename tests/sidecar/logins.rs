//! Login protection, when the upstream is in trouble.

use crate::{
    rule, start,
    support::{http::fetch, process::free_port, weir::Weir},
};

const LOGIN: &str = "limit = '2/h'\nadjust = 'count-only-failures'\nblock_for = '15min'";

async fn statuses(weir: &Weir, path: &str) -> Vec<u16> {
    let mut statuses = Vec::new();
    for _ in 0..4 {
        statuses.push(fetch(&weir.url(path), &[]).await.status);
    }
    statuses
}

#[tokio::test(flavor = "multi_thread")]
async fn a_request_that_never_reached_the_upstream_is_refunded() {
    for http2 in [false, true] {
        let config = format!("[sidecar]\nupstream_http2 = {http2}\n{}", rule(LOGIN));
        let weir = Weir::start(&format!("http://127.0.0.1:{}", free_port()), &config);
        assert_eq!(statuses(&weir, "/").await, [502; 4]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_request_that_the_upstream_got_and_did_not_answer_still_counts() {
    let (weir, _upstream) =
        start(&["[sidecar]\nupstream_timeout = '500ms'\n", &rule(LOGIN)].concat());
    assert_eq!(statuses(&weir, "/sleep/60000").await, [504, 504, 429, 429]);
}
