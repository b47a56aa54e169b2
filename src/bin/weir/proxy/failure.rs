//! The responses that are sent when there is none from the upstream.

use std::{io, time::Duration};

use http::{HeaderValue, Response, StatusCode, header::RETRY_AFTER};
use tower_weir::__sidecar::Throttle;

use crate::{
    body::text,
    error::causes,
    server::Unprocessed,
    settings::Origin,
    upstream::{Download, Failure},
};

#[cold]
pub(super) fn plain(status: StatusCode) -> Response<Download> {
    text(status, format!("{status}\n")).map(Download::Own)
}

/// The response to `failure`. A failure of the upstream is also counted and logged.
#[cold]
pub(super) fn respond(failure: Failure, upstream: &Origin) -> Response<Download> {
    static WARNING: Throttle = Throttle::new(Duration::from_secs(1));
    let is_timeout = |error: &io::Error| error.kind() == io::ErrorKind::TimedOut;
    let (status, error) = match failure {
        Failure::Upload => return plain(StatusCode::BAD_REQUEST),
        Failure::Unprocessed(why) => (StatusCode::SERVICE_UNAVAILABLE, why.into()),
        Failure::Upstream(error) => match error.downcast_ref().is_some_and(is_timeout) {
            true => (StatusCode::GATEWAY_TIMEOUT, error),
            false => (StatusCode::BAD_GATEWAY, error),
        },
    };
    metrics::counter!("weir_upstream_errors_total", "status" => status.as_str().to_owned())
        .increment(1);
    if WARNING.is_due() {
        let error = causes(&*error)
            .map(ToString::to_string)
            .collect::<Vec<_>>()
            .join(": ");
        tracing::warn!(%upstream, status = status.as_u16(), error, "the upstream failed");
    }
    let mut response = plain(status);
    if status == StatusCode::SERVICE_UNAVAILABLE {
        response.extensions_mut().insert(Unprocessed);
        (response.headers_mut()).insert(RETRY_AFTER, HeaderValue::from_static("0"));
    }
    response
}
