//! The HTTP listener: `/json` and `/healthcheck`.

mod request;
mod response;

use bytes::Bytes;
use http::{
    HeaderName, HeaderValue, Method, Request, Response, StatusCode,
    header::{ALLOW, RETRY_AFTER},
};
use http_body_util::Full;

use super::{
    Decider,
    decide::Fault,
    messages::{Code, MAX_BYTES},
};
use crate::body::{self, Inbound, text};

#[derive(Clone)]
pub(crate) struct Json(pub(crate) Decider);

impl Json {
    pub(crate) async fn respond(self, request: Request<Inbound>) -> Response<Full<Bytes>> {
        match request.uri().path() {
            "/healthcheck" => text(StatusCode::OK, "OK"),
            "/json" if request.method() == Method::POST => (self.decide(request.into_body()).await)
                .unwrap_or_else(|(status, why)| text(status, why + "\n")),
            "/json" => with(
                text(StatusCode::METHOD_NOT_ALLOWED, "use POST\n"),
                ALLOW,
                b"POST",
            ),
            _ => text(StatusCode::NOT_FOUND, "try /json or /healthcheck\n"),
        }
    }

    async fn decide(&self, body: Inbound) -> Result<Response<Full<Bytes>>, (StatusCode, String)> {
        let bytes = body::read(body, MAX_BYTES).await;
        let bytes =
            bytes.map_err(|status| (status, format!("send JSON of at most {MAX_BYTES} bytes")))?;
        let request =
            request::parse(&bytes).map_err(|error| (StatusCode::BAD_REQUEST, error.to_string()))?;
        let answer = self
            .0
            .decide(&request, None)
            .await
            .map_err(|fault| match fault {
                Fault::Invalid(why) => (StatusCode::BAD_REQUEST, why),
                Fault::Unavailable => (
                    StatusCode::SERVICE_UNAVAILABLE,
                    "the rate limit store has failed".to_owned(),
                ),
            })?;
        let is_over = answer.overall_code == Code::OverLimit as i32;
        let status = if is_over {
            StatusCode::TOO_MANY_REQUESTS
        } else {
            StatusCode::OK
        };
        let retry = answer
            .response_headers_to_add
            .iter()
            .filter(|it| it.key == RETRY_AFTER.as_str());
        let response = body::json(status, &response::to_json(&answer));
        Ok(retry.fold(response, |response, retry| {
            with(response, RETRY_AFTER, &retry.value)
        }))
    }
}

fn with<B>(mut response: Response<B>, name: HeaderName, value: &[u8]) -> Response<B> {
    response
        .headers_mut()
        .extend(HeaderValue::from_bytes(value).map(|value| (name, value)));
    response
}
