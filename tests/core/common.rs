//! Rules, layers and apps that several of these modules use.

use axum::{Router, extract::Path, routing::get};
use http::{StatusCode, request::Parts};
use tower_weir::{
    Clock, Key, ManualClock, MemoryStore, Overload, Quota, RateLimitLayer, Rule, key,
};

use crate::support::{ms, secs};

pub(crate) const ALICE: &[(&str, &str)] = &[("user", "alice")];

pub(crate) const BOB: &[(&str, &str)] = &[("user", "bob")];

pub(crate) fn per_user(name: &str, quota: Quota) -> Rule {
    Rule::new(name, quota, key::header("user").unwrap())
}

pub(crate) fn layer(rules: impl IntoIterator<Item = Rule>) -> RateLimitLayer {
    RateLimitLayer::from_rules(rules).unwrap()
}

/// `/{status}/{millis}` answers with that status after that long.
pub(crate) fn scripted(layer: RateLimitLayer) -> Router {
    let handler = async |Path((status, millis)): Path<(u16, u64)>| {
        tokio::time::sleep(ms(millis)).await;
        StatusCode::from_u16(status).unwrap()
    };
    Router::new()
        .route("/{status}/{millis}", get(handler))
        .layer(layer)
}

pub(crate) fn user() -> impl Fn(&Parts) -> Option<Key> + Send + Sync {
    key::query("user").unwrap()
}

pub(crate) fn delay(seconds: u64) -> Overload {
    Overload::delay(secs(seconds))
}

pub(crate) fn global_layer(quota: Quota) -> RateLimitLayer {
    RateLimitLayer::new(quota, key::global()).clock(ManualClock::new())
}

pub(crate) fn layer_on_tokio_time(rules: impl IntoIterator<Item = Rule>) -> RateLimitLayer {
    let memory = MemoryStore::builder().max_keys(1_000).clock(Clock::tokio());
    (RateLimitLayer::from_rules(rules).unwrap()).store("test", memory.build().unwrap())
}
