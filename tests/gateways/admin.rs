//! What the metrics, `weir top` and the status page show of Envoy's service.

use serde_json::json;

use crate::{
    Service, allows, descriptor,
    support::{
        http::{Reply, fetch},
        process::free_port,
    },
};

const TOKEN: &str = "a-long-and-secret-token";

pub(crate) fn with_admin(
    settings: &str,
    yaml: &str,
) -> (Service, impl AsyncFn(&str) -> Reply + use<>) {
    let port = free_port();
    let settings = format!("admin = '127.0.0.1:{port}'\nadmin_token = '{TOKEN}'\n{settings}");
    let get = async move |path: &str| {
        let url = format!("http://127.0.0.1:{port}{path}");
        fetch(&url, &[("authorization", &format!("Bearer {TOKEN}"))]).await
    };
    (
        Service::configured(&settings, &format!("domain: shop\n{yaml}")),
        get,
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn a_value_tells_limits_apart_in_metrics_and_top_unless_it_may_be_a_secret() {
    let one = allows(1);
    let (service, get) = with_admin(
        "",
        &format!(
            "descriptors:
- {{ key: plan, value: free, descriptors: [{{ key: ip, {one} }}] }}
- {{ key: plan, value: paid, descriptors: [{{ key: ip, {one} }}] }}
- {{ key: api_key, value: secret-1, {one} }}
- {{ key: api_key, {one} }}
- {{ key: X-Access-Key, value: secret, {one} }}
- {{ key: X-Access-Key, {one} }}
- {{ key: tenant, value: secret7Hq2Lw9, {one} }}
- {{ key: tenant, {one} }}"
        ),
    );
    service
        .expect(&[(
            "plan=free,ip=192.0.2.1 plan=paid,ip=192.0.2.1 api_key=secret-1 api_key=secret-2",
            "OK 0 0 0 0",
        )])
        .await;
    let refused = service.ask([descriptor("plan=free,ip=192.0.2.1")]).await;
    assert_eq!(refused["overallCode"], "OVER_LIMIT");
    let (metrics, top, page) = (get("/metrics").await, get("/top").await, get("/").await);
    let check = crate::support::process::output(
        crate::weir()
            .arg("check")
            .arg(service.weir.path("weir.toml")),
    );
    for text in [metrics.text(), top.text(), &check] {
        for name in [
            "plan_free.ip\"",
            "plan_paid.ip\"",
            "api_key\"",
            "api_key_sha256:",
        ] {
            assert!(text.contains(&format!("\"shop.{name}")), "{name}: {text}");
        }
    }
    assert!(
        ![metrics.text(), top.text(), page.text(), &check]
            .concat()
            .contains("secret")
    );
    assert!(page.text().contains("for one plan and each ip"));
    let client = &top.json()["rules"][0]["clients"][0];
    assert!(client["client"].as_str().unwrap().ends_with(", 192.0.2.1") && client["refused"] == 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mistyped_domain_is_counted_and_warned_of_once() {
    let (service, get) = with_admin("", "");
    for _ in 0..3 {
        let call = json!({ "domain": "shpo", "descriptors": [descriptor("a=b")] });
        assert_eq!(service.post(call).await.status, 200);
    }
    assert!(
        get("/metrics")
            .await
            .text()
            .contains("weir_unknown_domain_calls_total 3\n")
    );
    assert_eq!(service.weir.log().matches("\"domain\":\"shpo\"").count(), 1);
}
