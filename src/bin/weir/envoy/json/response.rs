//! An answer in proto3's JSON.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::{
    descriptors::Unit,
    envoy::messages::{Code, CurrentLimit, Pair, Response, Status},
};

pub(super) fn to_json(response: &Response) -> Value {
    let header = |Pair { key, value }: &Pair| json!({ "key": String::from_utf8_lossy(key), "value": String::from_utf8_lossy(value) });
    without_zeros(json!({
        "overallCode": code(response.overall_code),
        "statuses": response.statuses.iter().map(status).collect::<Value>(),
        "responseHeadersToAdd": response.response_headers_to_add.iter().map(header).collect::<Value>(),
        "rawBody": BASE64_STANDARD.encode(&response.raw_body),
    }))
}

fn status(status: &Status) -> Value {
    without_zeros(json!({
        "code": code(status.code),
        "currentLimit": status.current_limit.as_ref().map(limit),
        "limitRemaining": status.limit_remaining,
        "durationUntilReset": (status.duration_until_reset.as_ref()).map(|it| format!("{}s", it.seconds)),
    }))
}

fn limit(limit: &CurrentLimit) -> Value {
    without_zeros(json!({
        "name": limit.name,
        "requestsPerUnit": limit.requests_per_unit,
        "unit": Unit::numbered(limit.unit).map(Unit::name),
        "unitMultiplier": limit.unit_multiplier,
    }))
}

fn code(code: i32) -> &'static str {
    if code == Code::OverLimit as i32 {
        "OVER_LIMIT"
    } else {
        "OK"
    }
}

fn without_zeros(mut message: Value) -> Value {
    if let Value::Object(fields) = &mut message {
        fields.retain(|_, value| ![Value::Null, json!(0), json!(""), json!([])].contains(value));
    }
    message
}
