//! Your own `Store`, on a database that can update several keys in one transaction.
//!
//! A map that one task owns stands in for the database. `State` and `settle` supply every algorithm, and the
//! store passes the conformance suite. If your database has only compare-and-swap, see `cas_store`.

use std::{collections::HashMap, time::Duration};

use tokio::sync::{mpsc, oneshot};
use tower_weir::{
    Clock, Limiter, Quota,
    store::{self, Answer, Charge, State, Store, StoreError, Verdict, conformance},
};

/// A row's name: the counter and the key. If others can read the database, store a digest of the key instead.
type Name = (String, Vec<u8>);

struct Row {
    state: Vec<u8>,
    expires_at: Duration,
}

#[derive(Default)]
struct Database {
    clock: Clock,
    rows: HashMap<Name, Row>,
}

impl Database {
    const MAX_ROWS: usize = 100_000;

    /// One transaction: read, settle, write.
    fn transact(&mut self, charges: &[Charge]) -> Result<Verdict, StoreError> {
        let now = self.clock.now();
        if self.rows.len() >= Self::MAX_ROWS {
            self.rows.retain(|_, row| row.expires_at > now);
        }
        if self.rows.len() >= Self::MAX_ROWS {
            // The failure policy takes over. `not_applied` tells it that nothing was charged, so it can write
            // back the requests that it serves.
            return Err(StoreError::not_applied("the table is full"));
        }

        let names: Vec<Name> = charges
            .iter()
            .map(|charge| (charge.counter(), charge.key().to_bytes()))
            .collect();
        let load = |name| {
            self.rows
                .get(name)
                .map_or(Ok(State::default()), |row| State::from_bytes(&row.state))
        };
        let mut states = names.iter().map(load).collect::<Result<Vec<_>, _>>()?;

        let verdict = store::settle(charges, &mut states, now);

        for (name, state) in names.into_iter().zip(states) {
            self.rows.insert(
                name,
                Row {
                    state: state.to_bytes(),
                    expires_at: state.expires_at(),
                },
            );
        }
        Ok(verdict)
    }
}

type Transaction = (Vec<Charge>, oneshot::Sender<Result<Verdict, StoreError>>);

#[derive(Clone)]
struct DatabaseStore(mpsc::Sender<Transaction>);

impl DatabaseStore {
    fn start() -> Self {
        let (sender, mut transactions) = mpsc::channel::<Transaction>(1_024);
        tokio::spawn(async move {
            let mut database = Database::default();
            while let Some((charges, reply)) = transactions.recv().await {
                // Sending fails if the request has passed its deadline and stopped waiting.
                let _ = reply.send(database.transact(&charges));
            }
        });
        Self(sender)
    }
}

impl Store for DatabaseStore {
    fn apply(&self, charges: &[Charge]) -> Answer {
        let (reply, answer) = oneshot::channel();
        match self.0.try_send((charges.to_vec(), reply)) {
            Ok(()) => Answer::later(async { answer.await.map_err(StoreError::new)? }),
            Err(error) => Answer::ready(Err(StoreError::not_applied(error.to_string()))),
        }
    }
}

#[tokio::main]
async fn main() -> Result<(), tower_weir::Error> {
    let store = DatabaseStore::start();
    conformance::run(store.clone()).await?;
    println!("the store conforms");

    let limiter = Limiter::with_store(Quota::per_hour(2).sliding_log(), "example", store);
    for _ in 0..3 {
        println!(
            "allowed: {}",
            limiter.check_async("alice").await.is_allowed()
        );
    }
    Ok(())
}
