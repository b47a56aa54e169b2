//! Plans in a `TierTable`, which is loaded from a database at start-up and again every minute.
//!
//! No request waits for a query. To look the plan up for each request instead, see `plans.rs`.

use std::{env, time::Duration};

use axum::{Router, routing::get};
use rusqlite::Connection;
use tokio::{net::TcpListener, task::spawn_blocking, time::sleep};
use tower::BoxError;
use tower_weir::{Quota, RateLimitLayer, Rule, TierTable, key};

fn load(plans: &TierTable) -> rusqlite::Result<()> {
    let database = Connection::open("plans.db")?;
    let mut query = database.prepare("SELECT token, per_minute FROM plans")?;
    let rows = query.query_map([], |row| Ok((row.get(0)?, Quota::per_minute(row.get(1)?))))?;
    plans.replace(rows.collect::<Result<Vec<(String, Quota)>, _>>()?);
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let plans = TierTable::new();
    load(&plans)?;
    // A token that is not in the table gets the rule's own quota.
    let rule = Rule::new("api", Quota::per_minute(2), key::bearer_token()).tier_table(&plans);
    tokio::spawn(async move {
        loop {
            sleep(Duration::from_secs(60)).await;
            let plans = plans.clone();
            if let Ok(Err(error)) = spawn_blocking(move || load(&plans)).await {
                eprintln!("keeping the old plans: {error}");
            }
        }
    });

    let app = Router::new()
        .route("/", get(|| async { "hello\n" }))
        .layer(RateLimitLayer::from_rules([rule])?);
    let address = env::var("LISTEN").unwrap_or("127.0.0.1:3000".into());
    Ok(axum::serve(TcpListener::bind(address).await?, app).await?)
}
