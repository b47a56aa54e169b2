//! `POST /usage` and `POST /reset`: one client's counters.

use bytes::Bytes;
use http::{
    HeaderValue, Method, Request, Response, StatusCode,
    header::{ALLOW, AUTHORIZATION, WWW_AUTHENTICATE},
};
use http_body_util::Full;
use serde::Deserialize;
use serde_json::{Value, json};
use tower_weir::{Handle, Usage, config::Config};

use crate::{
    body::{self, Inbound},
    settings::{List, Token},
};

const MAX_BODY: usize = 8 << 10;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Action {
    Usage,
    Reset,
}

impl Action {
    pub(crate) fn path(self) -> &'static str {
        match self {
            Self::Usage => "/usage",
            Self::Reset => "/reset",
        }
    }

    pub(super) fn at(path: &str) -> Option<Self> {
        [Self::Usage, Self::Reset]
            .into_iter()
            .find(|action| action.path() == path)
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Question {
    rule: String,
    key: List,
}

type Problem = (StatusCode, String);

pub(super) async fn respond(
    action: Action,
    request: Request<Inbound>,
    token: &Token,
    config: &Config,
    handle: &Handle,
) -> Response<Full<Bytes>> {
    let answer = async { answer(action, &question(request, token).await?, config, handle).await };
    let (status, error) = match answer.await {
        Ok(answer) => return body::json(StatusCode::OK, &answer),
        Err(problem) => problem,
    };
    let mut response = body::json(status, &json!({ "error": error }));
    let (name, value) = match status {
        StatusCode::UNAUTHORIZED => (WWW_AUTHENTICATE, "Bearer"),
        _ => (ALLOW, "POST"),
    };
    response
        .headers_mut()
        .insert(name, HeaderValue::from_static(value));
    response
}

/// The body is not read until the token is known to be right.
async fn question(request: Request<Inbound>, token: &Token) -> Result<Question, Problem> {
    const FORM: &str = r#"send JSON such as {"rule": "api", "key": "192.0.2.1"}"#;
    if !(request.headers().get(AUTHORIZATION)).is_some_and(|offered| token.is_in(offered)) {
        let fix = "send `Authorization: Bearer` and the running sidecar's `admin_token`";
        return Err((StatusCode::UNAUTHORIZED, fix.to_owned()));
    }
    if request.method() != Method::POST {
        return Err((StatusCode::METHOD_NOT_ALLOWED, "use POST".to_owned()));
    }
    let bytes = body::read(request.into_body(), MAX_BODY).await;
    let bytes = bytes.map_err(|status| (status, format!("{FORM}, of at most {MAX_BODY} bytes")))?;
    // serde's message could quote the key.
    serde_json::from_slice(&bytes).map_err(|_| (StatusCode::BAD_REQUEST, FORM.to_owned()))
}

async fn answer(
    action: Action,
    Question { rule, key }: &Question,
    config: &Config,
    handle: &Handle,
) -> Result<Value, Problem> {
    let values: Vec<_> = key.0.iter().map(String::as_str).collect();
    let key = (config.key(rule, &values))
        .map_err(|error| (StatusCode::BAD_REQUEST, error.to_string()))?;
    let failed = |error: tower_weir::Error| (StatusCode::SERVICE_UNAVAILABLE, error.to_string());
    if action == Action::Reset {
        handle.reset(rule, &key).await.map_err(failed)?;
        tracing::info!(rule, "an operator has reset a key");
    }
    let quotas = handle.usage(rule, &key).await.map_err(failed)?;
    let is_blocked = quotas.iter().any(Usage::is_blocked);
    Ok(json!({ "rule": rule, "blocked": is_blocked, "quotas": quotas }))
}
