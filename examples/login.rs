//! Login protection by a rule alone: only failures count, and too many block the address.
//!
//! The rule tells a failure by its status. If the status does not show it, or to limit by user name, see
//! `login_form.rs`.

mod common;

use std::time::Duration;

use axum::{Router, routing::post};
use http::{HeaderMap, StatusCode};
use tower_weir::{Quota, RateLimitLayer, Rule, key};

async fn login(headers: HeaderMap) -> StatusCode {
    let right = headers
        .get("x-password")
        .is_some_and(|password| password == "right");
    if right {
        StatusCode::OK
    } else {
        StatusCode::UNAUTHORIZED
    }
}

#[tokio::main]
async fn main() -> Result<(), tower::BoxError> {
    let rule = Rule::new(
        "login",
        Quota::per_minute(3).sliding_log(),
        key::client_ip(),
    )
    .count_only_failures()
    .block_for(Duration::from_secs(15 * 60));
    let app = Router::new().route(
        "/login",
        post(login).layer(RateLimitLayer::from_rules([rule])?),
    );

    let server = common::serve(app).await?;
    common::show(server, 5, "POST /login", &[("x-password", "right")]).await?;
    common::show(server, 5, "POST /login", &[("x-password", "wrong")]).await
}
