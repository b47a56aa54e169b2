//! Several layers on one connection to Redis: each route has its own limit, which holds across servers.

use std::{env, net::SocketAddr};

use axum::{Router, routing::get};
use tokio::net::TcpListener;
use tower::BoxError;
use tower_weir::{Quota, RateLimitLayer, RedisStore, key};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let url = env::var("REDIS_URL").unwrap_or("redis://127.0.0.1".into());
    let redis = RedisStore::connect(url).await?;
    // Each layer needs a namespace of its own, or they would share their counters.
    let limit = |namespace, quota| {
        RateLimitLayer::new(quota, key::client_ip()).store(namespace, redis.clone())
    };
    let search = limit("shop-search", Quota::per_minute(5));
    let export = limit("shop-export", Quota::per_hour(2));
    let limits = [search.handle(), export.handle()];

    let app = Router::new()
        .route("/search", get(|| async { "results\n" }).layer(search))
        .route("/export", get(|| async { "data\n" }).layer(export))
        .into_make_service_with_connect_info::<SocketAddr>();
    let address = env::var("LISTEN").unwrap_or("127.0.0.1:3000".into());
    axum::serve(TcpListener::bind(address).await?, app)
        .with_graceful_shutdown(async { drop(tokio::signal::ctrl_c().await) })
        .await?;
    for handle in limits {
        handle.flush().await?;
    }
    Ok(())
}
