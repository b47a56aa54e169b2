//! `/metrics` and `/healthz`.

use std::{
    convert::Infallible,
    future::{Ready, ready},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use http::{Request, Response, StatusCode};
use http_body_util::Full;
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tower_service::Service;

use crate::{body::text, error::BoxError};

#[derive(Clone)]
pub(crate) struct Admin {
    metrics: PrometheusHandle,
    /// Relaxed: it guards no other memory.
    draining: Arc<AtomicBool>,
}

impl Admin {
    /// Starts recording metrics.
    pub(crate) fn install() -> Result<Self, BoxError> {
        let seconds = [
            0.000_25, 0.001, 0.002_5, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 60.0,
        ];
        let metrics = PrometheusBuilder::new()
            .set_buckets(&seconds)?
            .install_recorder()?;
        metrics::describe_gauge!("weir_connections", "Open client connections.");
        metrics::describe_counter!(
            "weir_upstream_errors_total",
            "Requests that the upstream failed, by status."
        );
        metrics::describe_counter!("weir_reloads_total", "Reloads, by outcome.");
        // Histograms keep every sample until this folds them in, scraped or not.
        let upkept = metrics.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(Duration::from_secs(5)).await;
                upkept.run_upkeep();
            }
        });
        Ok(Self {
            metrics,
            draining: Arc::default(),
        })
    }

    pub(crate) fn set_draining(&self) {
        self.draining.store(true, Ordering::Relaxed);
    }
}

impl<B> Service<Request<B>> for Admin {
    type Response = Response<Full<Bytes>>;
    type Error = Infallible;
    type Future = Ready<Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        ready(Ok(match request.uri().path() {
            "/metrics" => text(StatusCode::OK, self.metrics.render()),
            "/healthz" if self.draining.load(Ordering::Relaxed) => {
                text(StatusCode::SERVICE_UNAVAILABLE, "draining\n")
            }
            "/healthz" => text(StatusCode::OK, "ok\n"),
            _ => text(StatusCode::NOT_FOUND, "try /metrics or /healthz\n"),
        }))
    }
}
