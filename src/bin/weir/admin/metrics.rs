//! Recording metrics for Prometheus.

use std::time::Duration;

use metrics::{counter, describe_counter, describe_gauge};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};

use crate::error::BoxError;

pub(crate) fn install() -> Result<PrometheusHandle, BoxError> {
    let seconds = [
        0.000_25, 0.001, 0.002_5, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 60.0,
    ];
    let metrics = PrometheusBuilder::new()
        .set_buckets(&seconds)?
        .install_recorder()?;
    describe_gauge!("weir_connections", "Open client connections.");
    describe_counter!(
        "weir_upstream_errors_total",
        "Requests that the upstream failed, by status."
    );
    describe_counter!(
        "weir_jwt_checks_total",
        "Checks of tokens that were not remembered, by outcome."
    );
    describe_counter!(
        "weir_jwks_fetches_total",
        "Reads of the key set, by outcome."
    );
    describe_counter!(
        "weir_unknown_domain_calls_total",
        "Calls from Envoy for a domain that no file has."
    );
    describe_counter!("weir_reloads_total", "Reloads, by outcome.");
    describe_counter!(
        "weir_access_log_dropped_total",
        "Lines that the access log could not take."
    );
    describe_counter!("weir_evictions_total", "Keys given up at the memory cap.");
    // Prometheus does not treat a counter's first value as an increase, so the counters that alerts
    // watch start at 0.
    counter!("weir_evictions_total").increment(0);
    counter!("weir_unknown_domain_calls_total").increment(0);
    counter!("weir_reloads_total", "outcome" => "failed").increment(0);

    // A histogram keeps every raw sample until upkeep runs, so run it on a timer even if no one scrapes.
    let upkept = metrics.clone();
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(Duration::from_secs(5)).await;
            upkept.run_upkeep();
        }
    });
    Ok(metrics)
}
