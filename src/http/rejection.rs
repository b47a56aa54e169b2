//! The response to a refused request.

use std::mem;

use bytes::Bytes;
use http::{
    HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode,
    header::{CONTENT_LENGTH, CONTENT_TYPE, RETRY_AFTER},
    request::Parts,
};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::{
    field::{push_quoted, set},
    headers::number,
    style::Style,
};
use crate::{Reason, Refusal};

impl Style {
    pub(crate) fn respond(&self, request: &Parts, refusal: &Refusal) -> Response<Bytes> {
        let grpc = request.headers.get(CONTENT_TYPE).filter(|it| is_grpc(it));
        let mut response = self.usual_response(grpc, refusal);
        if let Some(hook) = &self.hook {
            response = hook(request, refusal, response);
        }
        // Over HTTP/2, hyper would send the body.
        if request.method == Method::HEAD {
            let length = mem::take(response.body_mut()).len();
            set(response.headers_mut(), CONTENT_LENGTH, length.into());
        }
        if let Some(report) = refusal.report() {
            response.extensions_mut().insert(report.clone());
        }
        response
    }

    /// `grpc_type` is the content type of a request that is gRPC.
    pub(crate) fn usual_response(
        &self,
        grpc_type: Option<&HeaderValue>,
        refusal: &Refusal,
    ) -> Response<Bytes> {
        let mut response = Response::new(Bytes::new());
        *response.headers_mut() = HeaderMap::with_capacity(6);
        if let Some(seconds) = refusal.retry_seconds() {
            response.headers_mut().insert(RETRY_AFTER, number(seconds));
        }
        self.headers.write(&mut response, refusal.statuses());
        match grpc_type {
            Some(content_type) => grpc(response.headers_mut(), content_type, refusal),
            None => self.problem(&mut response, refusal),
        }
        response
    }

    /// A problem document (RFC 9457).
    fn problem(&self, response: &mut Response<Bytes>, refusal: &Refusal) {
        let (status, opening) = match refusal.reason() {
            Reason::OverLimit => (
                StatusCode::TOO_MANY_REQUESTS,
                concat!(
                    r#"{"type":"https://iana.org/assignments/http-problem-types#quota-exceeded","#,
                    r#""title":"Too Many Requests","status":429,"detail":"#,
                ),
            ),
            Reason::Shed | Reason::StoreUnavailable => (
                StatusCode::SERVICE_UNAVAILABLE,
                concat!(
                    r#"{"type":"https://iana.org/assignments/http-problem-types"#,
                    r##"#temporary-reduced-capacity","##,
                    r#""title":"Service Unavailable","status":503,"detail":"#,
                ),
            ),
            Reason::MissingKey => (
                StatusCode::BAD_REQUEST,
                r#"{"type":"about:blank","title":"Bad Request","status":400,"detail":"#,
            ),
        };
        let mut body = String::with_capacity(384);
        body.push_str(opening);
        push_quoted(&mut body, refusal);
        body.push_str(r#","violated-policies":["#);
        let violated = refusal
            .statuses()
            .iter()
            .filter(|status| !status.decision.is_allowed());
        for (index, status) in violated.enumerate() {
            if index > 0 {
                body.push(',');
            }
            push_quoted(&mut body, status.policy());
        }
        body.push(']');
        if let Some(link) = &self.help {
            body.push_str(r#","help":"#);
            push_quoted(&mut body, link);
        }
        body.push_str("}\n");

        *response.status_mut() = status;
        response.headers_mut().insert(
            CONTENT_TYPE,
            const { HeaderValue::from_static("application/problem+json") },
        );
        *response.body_mut() = body.into();
    }
}

/// The response that a layer with the default settings sends.
impl<B: From<Bytes>> From<Refusal> for Response<B> {
    fn from(refusal: Refusal) -> Self {
        Style::default().usual_response(None, &refusal).map(B::from)
    }
}

#[cfg(feature = "axum")]
impl axum::response::IntoResponse for Refusal {
    fn into_response(self) -> axum::response::Response {
        self.into()
    }
}

/// Whether a request of this type is refused with the status 200, in gRPC's way.
#[cfg_attr(not(feature = "sidecar"), allow(unreachable_pub))]
pub fn is_grpc(content_type: &HeaderValue) -> bool {
    content_type
        .as_bytes()
        .get(..16)
        .is_some_and(|start| start.eq_ignore_ascii_case(b"application/grpc"))
}

/// A trailers-only response. gRPC clients would read a bare 429 as UNAVAILABLE.
fn grpc(headers: &mut HeaderMap, content_type: &HeaderValue, refusal: &Refusal) {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');
    const INVALID_ARGUMENT: u64 = 3;
    const RESOURCE_EXHAUSTED: u64 = 8;
    const UNAVAILABLE: u64 = 14;
    let status = match refusal.reason() {
        Reason::OverLimit => RESOURCE_EXHAUSTED,
        Reason::Shed | Reason::StoreUnavailable => UNAVAILABLE,
        Reason::MissingKey => INVALID_ARGUMENT,
    };
    // A negative pushback tells the client not to retry.
    let pushback = refusal
        .decision()
        .retry_after()
        .map_or(-1, |wait| wait.as_micros().div_ceil(1_000) as i64);
    headers.insert(CONTENT_TYPE, content_type.clone());
    headers.insert(HeaderName::from_static("grpc-status"), number(status));
    headers.insert(
        HeaderName::from_static("grpc-retry-pushback-ms"),
        pushback.into(),
    );
    if let Ok(message) = utf8_percent_encode(&refusal.to_string(), ESCAPED)
        .to_string()
        .try_into()
    {
        headers.insert(HeaderName::from_static("grpc-message"), message);
    }
}
