//! The admin listener's metrics, and the alert rules that read them.

use std::process::Command;

use crate::{
    admin::with_admin,
    rule, start,
    support::{
        http::fetch,
        process::{free_port, output},
    },
};

#[tokio::test(flavor = "multi_thread")]
async fn the_admin_listener_is_separate_and_its_metrics_pass_promtool() {
    let (admin, redis) = (free_port(), free_port());
    let paced = rule("limit = '20/s'\nburst = 1\noverload = 'delay'\nmax_wait = '1s'");
    let (weir, _upstream) = start(&format!(
        "admin = '127.0.0.1:{admin}'\n[store]\nredis = 'redis://127.0.0.1:{redis}'\n{paced}"
    ));
    let url = weir.url("/metrics");
    assert!(
        futures_util::future::join_all([fetch(&url, &[]), fetch(&url, &[])])
            .await
            .iter()
            .all(|reply| reply.text().starts_with("GET /metrics"))
    );
    weir.reload(&paced).await;
    assert_eq!(
        fetch(&format!("http://127.0.0.1:{admin}/healthz"), &[])
            .await
            .status,
        200
    );

    let metrics = fetch(&format!("http://127.0.0.1:{admin}/metrics"), &[]).await;
    assert!(
        metrics
            .text()
            .contains("weir_decisions_total{rule=\"test\"")
            && metrics.text().contains("weir_store_failing 1")
    );
    std::fs::write(weir.path("metrics"), &metrics.body).unwrap();
    output(
        Command::new("promtool")
            .args(["check", "metrics"])
            .stdin(std::fs::File::open(weir.path("metrics")).unwrap()),
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_alert_rules_pass_their_tests_and_name_metrics_that_exist() {
    output(Command::new("promtool").args(["test", "rules", "examples/prometheus/alerts.test.yml"]));
    let (weir, _upstream, port) = with_admin(&format!(
        "[store]\nredis = 'redis://127.0.0.1:{}'\n",
        free_port()
    ));
    fetch(&weir.url("/login"), &[]).await;
    let metrics = fetch(&format!("http://127.0.0.1:{port}/metrics"), &[]).await;
    let words = include_str!("../../examples/prometheus/alerts.yml")
        .split(|c: char| !c.is_alphanumeric() && c != '_');
    let names: Vec<_> = words.filter(|word| word.starts_with("weir_")).collect();
    assert!(names.len() >= 3);
    for name in names {
        assert!(metrics.text().contains(&format!("\n{name}")), "{name}");
    }
}
