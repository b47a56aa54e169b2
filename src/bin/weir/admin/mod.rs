//! The admin listener. It serves `/metrics` and `/healthz`, and the routes for operators if
//! `admin_token` is set.

mod clients;
mod metrics;
mod status;
mod tallies;

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use bytes::Bytes;
use http::{
    HeaderValue, Method, Request, Response, StatusCode,
    header::{ALLOW, AUTHORIZATION, CACHE_CONTROL, WWW_AUTHENTICATE, X_FRAME_OPTIONS},
};
use http_body_util::Full;
use metrics_exporter_prometheus::PrometheusHandle;
use serde_json::json;
use tower_weir::{__sidecar::health, Handle};

use self::status::Page;
pub(crate) use self::{
    clients::Action, metrics::install as install_metrics, status::TopClients, tallies::Tallies,
};
use crate::{
    body::{self, Inbound, text},
    settings::{Latest, Setup, Token},
};

#[derive(Clone)]
pub(crate) struct Admin {
    metrics: PrometheusHandle,
    handle: Handle,
    /// The setup that the sidecar started with.
    first: Arc<Setup>,
    latest: Latest,
    tallies: Tallies,
    /// Relaxed ordering is enough, since this flag guards no other memory.
    draining: Arc<AtomicBool>,
}

impl Admin {
    pub(crate) fn new(
        metrics: PrometheusHandle,
        handle: Handle,
        latest: Latest,
        tallies: Tallies,
    ) -> Self {
        Self {
            metrics,
            handle,
            first: latest.load_full(),
            latest,
            tallies,
            draining: Arc::default(),
        }
    }

    pub(crate) fn set_draining(&self) {
        self.draining.store(true, Ordering::Relaxed);
    }

    fn is_draining(&self) -> bool {
        self.draining.load(Ordering::Relaxed)
    }

    pub(crate) async fn respond(self, request: Request<Inbound>) -> Response<Full<Bytes>> {
        let (path, setup) = (request.uri().path(), self.latest.load_full());
        if let Some((route, token)) = Guarded::at(path).zip(setup.admin_token.as_ref()) {
            let mut response = match route.refusal(&request, token) {
                Some(refusal) => refusal,
                None => self.serve(route, request, &setup).await,
            };
            for (name, value) in [(CACHE_CONTROL, "no-store"), (X_FRAME_OPTIONS, "DENY")] {
                response
                    .headers_mut()
                    .insert(name, HeaderValue::from_static(value));
            }
            return response;
        }
        match path {
            "/metrics" => text(StatusCode::OK, self.metrics.render()),
            "/healthz" if self.is_draining() => text(StatusCode::SERVICE_UNAVAILABLE, "draining\n"),
            "/healthz" => text(StatusCode::OK, "ok\n"),
            _ if setup.admin_token.is_some() => {
                text(StatusCode::NOT_FOUND, "try /, /metrics or /healthz\n")
            }
            _ => text(
                StatusCode::NOT_FOUND,
                "try /metrics or /healthz; the status page needs `admin_token`\n",
            ),
        }
    }

    async fn serve(
        &self,
        route: Guarded,
        request: Request<Inbound>,
        setup: &Setup,
    ) -> Response<Full<Bytes>> {
        let (handle, tallies) = (&self.handle, &self.tallies);
        match route {
            Guarded::Page => {
                let page = Page {
                    setup,
                    handle,
                    tallies,
                    health: health(handle).await,
                    unapplied: setup.needs_restart(&self.first),
                    is_draining: self.is_draining(),
                };
                body::html(page.to_string())
            }
            Guarded::Top => body::json(StatusCode::OK, &json!(TopClients::new(setup, tallies))),
            Guarded::Client(action) => {
                match clients::answer(action, request.into_body(), &setup.config, handle).await {
                    Ok(answer) => body::json(StatusCode::OK, &answer),
                    Err((status, error)) => problem(status, &error),
                }
            }
        }
    }
}

/// A route that needs the token.
#[derive(Clone, Copy)]
enum Guarded {
    Page,
    Top,
    Client(Action),
}

impl Guarded {
    fn at(path: &str) -> Option<Self> {
        match path {
            "/" => Some(Self::Page),
            "/top" => Some(Self::Top),
            path => Action::at(path).map(Self::Client),
        }
    }

    /// The error response, if the request lacks the token or uses the wrong method. A browser sends its
    /// saved Basic password even with a form that another site submits, so Basic authentication is
    /// accepted only on read-only routes.
    fn refusal(self, request: &Request<Inbound>, token: &Token) -> Option<Response<Full<Bytes>>> {
        let (only_reads, offered) = (
            !matches!(self, Self::Client(_)),
            request.headers().get(AUTHORIZATION),
        );
        let has_token =
            offered.is_some_and(|it| token.is_in(it) || (only_reads && token.is_password_in(it)));
        let (method, allowed) = match only_reads {
            true => (Method::GET, "GET"),
            false => (Method::POST, "POST"),
        };
        let (mut response, name, value) = if !has_token {
            let fix = "send `Authorization: Bearer` and the running sidecar's `admin_token`";
            let challenge = if only_reads {
                r#"Basic realm="weir: any name, and admin_token as the password""#
            } else {
                "Bearer"
            };
            (
                problem(StatusCode::UNAUTHORIZED, fix),
                WWW_AUTHENTICATE,
                challenge,
            )
        } else if request.method() != method && !(only_reads && request.method() == Method::HEAD) {
            (
                problem(StatusCode::METHOD_NOT_ALLOWED, &format!("use {method}")),
                ALLOW,
                allowed,
            )
        } else {
            return None;
        };
        response
            .headers_mut()
            .insert(name, HeaderValue::from_static(value));
        Some(response)
    }
}

fn problem(status: StatusCode, error: &str) -> Response<Full<Bytes>> {
    body::json(status, &json!({ "error": error }))
}
