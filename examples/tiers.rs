//! API tiers from a table that the app replaces while it runs.

mod common;

use axum::{Router, routing::get};
use tower_weir::{Quota, RateLimitLayer, Rule, TierTable, key};

#[tokio::main]
async fn main() -> Result<(), tower::BoxError> {
    let (free, pro) = (Quota::per_hour(2), Quota::per_hour(5));
    let clients = TierTable::new();
    let rule = Rule::new("api", free, key::header("x-api-key")?).tier_table(&clients);
    let app = Router::new()
        .route("/", get(|| async { "data" }))
        .layer(RateLimitLayer::from_rules([rule])?);

    let server = common::serve(app).await?;
    common::show(server, 3, "GET /", &[("x-api-key", "acme")]).await?;

    // The two requests that were served stay spent.
    clients.replace([("acme", pro)]);
    common::show(server, 4, "GET /", &[("x-api-key", "acme")]).await
}
