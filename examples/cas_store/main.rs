//! Your own `Store`, on a database that has only compare-and-swap on one key.
//!
//! `store.rs` is the part to copy. This file runs it under two rules on two servers, with a map in place of the
//! database. If your database has transactions, `custom_store.rs` is simpler.

mod store;

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use futures_util::future::join_all;
use tower::{BoxError, Layer, ServiceExt, service_fn};
use tower_weir::{
    Key, Quota, RateLimitLayer, Rule,
    store::{StoreError, conformance},
};

use self::store::{CasStore, KeyValue};

#[derive(Clone, Default)]
struct Map(Arc<Mutex<HashMap<String, Vec<u8>>>>);

impl KeyValue for Map {
    async fn get(&self, name: &str) -> Result<Option<Vec<u8>>, StoreError> {
        // Other requests run during a round trip.
        tokio::task::yield_now().await;
        Ok(self.0.lock().unwrap().get(name).cloned())
    }

    async fn swap(
        &self,
        name: &str,
        old: Option<&[u8]>,
        new: &[u8],
        _: Duration,
    ) -> Result<bool, StoreError> {
        tokio::task::yield_now().await;
        let mut map = self.0.lock().unwrap();
        let is_same = map.get(name).map(Vec::as_slice) == old;
        if is_same {
            map.insert(name.to_owned(), new.to_vec());
        }
        Ok(is_same)
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let database = Map::default();
    conformance::run(CasStore::new(database.clone())).await?;
    println!("the store conforms");

    let server = || {
        let layer = RateLimitLayer::from_rules([
            Rule::for_service("user", Quota::per_day(5), |user: &u32| {
                Some(Key::from(*user))
            }),
            Rule::for_service("everyone", Quota::per_day(30), |_| Some(Key::global())),
        ])?;
        let layer = layer.store("example", CasStore::new(database.clone()));
        Ok::<_, BoxError>(layer.layer(service_fn(async |_: u32| Ok::<_, BoxError>(()))))
    };
    let servers = [server()?, server()?];
    let calls = (0..200).map(|call| servers[call as usize % 2].clone().oneshot(call / 20));
    let passed = join_all(calls).await.iter().flatten().count();
    println!("{passed} of 200 requests passed");
    Ok(())
}
