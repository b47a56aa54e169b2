//! The admin listener: `/metrics`, `/healthz`, and with a token `/usage` and `/reset`.

mod clients;
mod metrics;

use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    task::{Context, Poll},
};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Request, Response, StatusCode};
use http_body_util::Full;
use metrics_exporter_prometheus::PrometheusHandle;
use tower_service::Service;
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

    async fn respond(self, request: Request<Inbound>) -> Response<Full<Bytes>> {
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

impl Service<Request<Inbound>> for Admin {
    type Response = Response<Full<Bytes>>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Inbound>) -> Self::Future {
        let response = self.clone().respond(request);
        Box::pin(async { Ok(response.await) })
    }
}
