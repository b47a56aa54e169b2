//! The SQL store, on real files and on real Postgres servers that each test starts and stops.

#[path = "../support/mod.rs"]
mod support;

mod connecting;
mod postgres;
mod postgres_access;
mod postgres_load;
mod processes;
mod sqlite;

use std::cell::Cell;

use tower_weir::{Limiter, OnFailure, RateLimitLayer, SqlStore};

use self::support::yearly;

/// Fails closed, so that nothing but the database can admit a request.
fn limiter(count: u32, store: &SqlStore) -> Limiter<SqlStore> {
    Limiter::with_store(yearly(count), "test", store.clone()).on_failure(OnFailure::closed())
}

/// Returns a closure that puts each layer in its own namespace, and that keeps `server` alive.
async fn on_store<T>(url: &str, server: T) -> impl Fn(RateLimitLayer) -> RateLimitLayer + use<T> {
    let (store, layers) = (SqlStore::connect(url).await.unwrap(), Cell::new(0));
    move |layer| {
        let _alive = &server;
        let namespace = layers.replace(layers.get() + 1).to_string();
        layer
            .store(&namespace, store.clone())
            .on_failure(OnFailure::closed())
    }
}

async fn refusal(url: &str) -> String {
    SqlStore::connect(url).await.unwrap_err().to_string()
}
