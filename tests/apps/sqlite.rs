//! An app that has a database crate of its own, with which it reads the store's file.

use tower_weir::{Limiter, Quota, SqlStore, store::conformance};

const COUNT: &str = "SELECT count(*) FROM weir_counters WHERE counter = 'app:default:0'";

#[cfg(feature = "sqlx")]
async fn rows() -> i64 {
    let pool = sqlx::SqlitePool::connect("sqlite://counts.db").await.unwrap();
    sqlx::query_scalar(COUNT).fetch_one(&pool).await.unwrap()
}

#[cfg(feature = "diesel")]
async fn rows() -> i64 {
    use diesel::{dsl::sql, prelude::*, sql_types::BigInt};
    let mut connection = SqliteConnection::establish("counts.db").unwrap();
    sql::<BigInt>(COUNT).get_result(&mut connection).unwrap()
}

#[cfg(feature = "rusqlite")]
async fn rows() -> i64 {
    let connection = rusqlite::Connection::open("counts.db").unwrap();
    connection.query_row(COUNT, [], |row| row.get(0)).unwrap()
}

#[tokio::main]
async fn main() {
    let store = SqlStore::connect("sqlite://counts.db").await.unwrap();
    conformance::run(store.clone()).await.unwrap();
    let limiter = Limiter::with_store(Quota::per_day(1), "app", store);
    assert!(limiter.require("key").await.is_ok() && limiter.require("key").await.is_err());
    assert_eq!(rows().await, 1);
}
