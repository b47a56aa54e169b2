//! The layer's response, in terms that a gateway reads as it is meant.

use std::convert::Infallible;

use bytes::Bytes;
use http::{HeaderName, Response, StatusCode, header::CONTENT_LENGTH};
use http_body::Body;
use http_body_util::{BodyExt, Full};
use serde_json::Value;

use crate::settings::Gateway;

const TRUE_STATUS: HeaderName = HeaderName::from_static("x-weir-status");

pub(super) async fn for_gateway(
    response: Response<impl Body<Error = Infallible>>,
    gateway: Gateway,
) -> Response<Full<Bytes>> {
    let (mut head, body) = response.into_parts();
    let Ok(mut body) = body.collect().await.map(|all| all.to_bytes());
    // The call need not be a HEAD, even if the request was.
    head.headers.remove(CONTENT_LENGTH);
    match (gateway, head.status) {
        (_, StatusCode::OK) => {}
        // `auth_request` makes 500 of any refusal but 401 and 403.
        (Gateway::Nginx, status) => {
            head.headers.insert(TRUE_STATUS, status.as_u16().into());
            head.status = StatusCode::FORBIDDEN;
        }
        // `ext_authz` takes a 5xx for a failure of ours, and answers 403 or lets the request through.
        (Gateway::Envoy, status) if status.is_server_error() => {
            head.status = StatusCode::TOO_MANY_REQUESTS;
            if let Ok(Value::Object(mut problem)) = serde_json::from_slice(&body) {
                problem.insert("status".to_owned(), head.status.as_u16().into());
                problem.insert("title".to_owned(), head.status.canonical_reason().into());
                body = format!("{}\n", Value::Object(problem)).into();
            }
        }
        _ => {}
    }
    Response::from_parts(head, Full::new(body))
}
