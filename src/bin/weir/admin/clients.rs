//! `POST /usage`, `/reset` and `/block`: one client's counters.

use std::time::Duration;

use http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};
use tower_weir::{
    __sidecar::{KeyField, banned_seconds, key_by},
    Handle, Key, Usage,
    config::{Config, deserialize_duration},
};

use crate::{
    body::{self, Inbound},
    settings::List,
    view::words::looks_masked,
};

const MAX_BODY: usize = 8 << 10;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Action {
    Usage,
    Reset,
    Block,
}

impl Action {
    pub(crate) fn path(self) -> &'static str {
        match self {
            Self::Usage => "/usage",
            Self::Reset => "/reset",
            Self::Block => "/block",
        }
    }

    pub(super) fn at(path: &str) -> Option<Self> {
        [Self::Usage, Self::Reset, Self::Block]
            .into_iter()
            .find(|action| action.path() == path)
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Question {
    rule: String,
    key: List,
    by: Option<KeyField>,
    #[serde(rename = "for")]
    time: Option<Value>,
}

type Problem = (StatusCode, String);

pub(super) async fn answer(
    action: Action,
    body: Inbound,
    config: &Config,
    handle: &Handle,
) -> Result<Value, Problem> {
    let Question {
        rule,
        key,
        by,
        time,
    } = &question(action, body).await?;
    let values: Vec<_> = key.0.iter().map(String::as_str).collect();
    let key = key_by(config, rule, &values, *by)
        .map_err(|error| (StatusCode::BAD_REQUEST, error.to_string()))?;
    if action == Action::Block {
        check_target(&key, &values).map_err(|why| (StatusCode::BAD_REQUEST, why.to_owned()))?;
    }
    let failed = |error: tower_weir::Error| (StatusCode::SERVICE_UNAVAILABLE, error.to_string());
    let mut quotas = handle.usage(rule, &key).await.map_err(failed)?;
    match time {
        Some(_) if quotas.is_empty() => {
            let why = "the key is unlimited under this rule, so it cannot be blocked there; take it out of its tier";
            return Err((StatusCode::BAD_REQUEST, why.to_owned()));
        }
        Some(time) => {
            let time = duration(time)?;
            handle.block(rule, &key, time).await.map_err(failed)?;
            tracing::info!(
                rule,
                seconds = time.as_secs(),
                "an operator has blocked a key"
            );
        }
        None if action == Action::Reset => {
            handle.reset(rule, &key).await.map_err(failed)?;
            tracing::info!(rule, "an operator has reset a key");
        }
        None => {}
    }
    if action != Action::Usage {
        quotas = handle.usage(rule, &key).await.map_err(failed)?;
    }
    let mut answer =
        json!({ "rule": rule, "blocked": quotas.iter().any(Usage::is_blocked), "quotas": quotas });
    if let Some(seconds @ 1..) = quotas.first().map(banned_seconds) {
        answer["blocked_for_seconds"] = seconds.into();
    }
    Ok(answer)
}

/// Refuses a block that would affect other clients than the one that the operator means.
fn check_target(key: &Key, values: &[&str]) -> Result<(), &'static str> {
    if *key == Key::global() && !matches!(values, ["everyone" | "global"]) {
        Err(
            "this rule has one key for all clients, so a block shuts them all out; if that is meant, give the key `everyone`",
        )
    } else if values.iter().any(|it| looks_masked(it)) {
        Err("that is a key as `weir top` masks it; give the key itself")
    } else {
        Ok(())
    }
}

async fn question(action: Action, body: Inbound) -> Result<Question, Problem> {
    let form = match action {
        Action::Block => r#"send JSON such as {"rule": "api", "key": "192.0.2.1", "for": "1h"}"#,
        _ => r#"send JSON such as {"rule": "api", "key": "192.0.2.1"}"#,
    };
    let bytes = body::read(body, MAX_BODY).await;
    let bytes = bytes.map_err(|status| (status, format!("{form}, of at most {MAX_BODY} bytes")))?;
    // serde's error message is dropped, because it could quote the key, which may be a secret.
    let question = serde_json::from_slice::<Question>(&bytes).ok();
    (question.filter(|it| it.time.is_some() == (action == Action::Block)))
        .ok_or_else(|| (StatusCode::BAD_REQUEST, form.to_owned()))
}

/// Parses the `for` field. Durations in the configuration file cannot be zero, but here zero lifts a block.
fn duration(time: &Value) -> Result<Duration, Problem> {
    if time == 0 || time == "0" || time == "0s" {
        return Ok(Duration::ZERO);
    }
    deserialize_duration(time).map_err(|error| (StatusCode::BAD_REQUEST, format!("`for`: {error}")))
}
