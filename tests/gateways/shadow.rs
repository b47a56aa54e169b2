//! Shadow mode in Envoy's service.

use serde_json::json;

use crate::{Service, admin::with_admin, allows, descriptor};

#[tokio::test(flavor = "multi_thread")]
async fn a_quota_in_shadow_mode_lets_a_request_pass() {
    let service = Service::start(&format!(
        "- {{ key: a, quota_mode: true, {} }}\n- {{ key: b, quota_mode: true, shadow_mode: true, {} }}",
        allows(1),
        allows(2)
    ));
    service
        .expect(&[
            ("a=1 b=1", "OK 0 1"),
            ("a=1 b=1", "OK 0! 0"),
            ("a=1 b=1", "OK 0! 0"),
            ("a=1", "OVER_LIMIT 0!"),
        ])
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_in_shadow_mode_covers_every_limit_and_override() {
    let one = allows(1);
    let (service, get) = with_admin(
        "shadow = true",
        &format!("descriptors: [{{ key: a, {one} }}, {{ key: b, quota_mode: true, {one} }}]"),
    );
    let given = json!({ "entries": descriptor("c=1")["entries"], "limit": { "requestsPerUnit": 1, "unit": "YEAR" } });
    for _ in 0..3 {
        let answer = service
            .ask([descriptor("a=1"), descriptor("b=1"), given.clone()])
            .await;
        assert_eq!(answer["overallCode"], "OK");
    }
    let metrics = get("/metrics").await;
    assert_eq!(
        metrics
            .text()
            .matches("outcome=\"would_refuse\",priority=\"normal\"} 2\n")
            .count(),
        3
    );
}
