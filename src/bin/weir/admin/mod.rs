//! The admin listener: `/metrics`, `/healthz`, and with a token `/usage` and `/reset`.

mod clients;
mod metrics;

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use bytes::Bytes;
use http::{Request, Response, StatusCode};
use http_body_util::Full;
use metrics_exporter_prometheus::PrometheusHandle;
use tower_weir::Handle;

pub(crate) use self::{clients::Action, metrics::install as install_metrics};
use crate::{
    body::{Inbound, text},
    settings::Latest,
};

#[derive(Clone)]
pub(crate) struct Admin {
    metrics: PrometheusHandle,
    handle: Handle,
    latest: Latest,
    /// Relaxed: it guards no other memory.
    draining: Arc<AtomicBool>,
}

impl Admin {
    pub(crate) fn new(metrics: PrometheusHandle, handle: Handle, latest: Latest) -> Self {
        Self {
            metrics,
            handle,
            latest,
            draining: Arc::default(),
        }
    }

    pub(crate) fn set_draining(&self) {
        self.draining.store(true, Ordering::Relaxed);
    }

    pub(crate) async fn respond(self, request: Request<Inbound>) -> Response<Full<Bytes>> {
        let (path, setup) = (request.uri().path(), self.latest.load_full());
        if let Some((action, token)) = Action::at(path).zip(setup.admin_token.as_ref()) {
            return clients::respond(action, request, token, &setup.config, &self.handle).await;
        }
        match path {
            "/metrics" => text(StatusCode::OK, self.metrics.render()),
            "/healthz" if self.draining.load(Ordering::Relaxed) => {
                text(StatusCode::SERVICE_UNAVAILABLE, "draining\n")
            }
            "/healthz" => text(StatusCode::OK, "ok\n"),
            _ => text(StatusCode::NOT_FOUND, "try /metrics or /healthz\n"),
        }
    }
}
