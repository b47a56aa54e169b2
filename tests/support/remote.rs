//! An app's own store, which fails on demand. It keeps bytes, and forgets each when it expires.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use tower_weir::{
    Clock,
    store::{self, Answer, Charge, State, Store, StoreError, Verdict},
};

use super::ms;

#[derive(Clone, Copy, Debug, Default)]
pub enum Health {
    #[default]
    Up,
    /// It does nothing, and says so.
    Down,
    /// It does nothing, and fails without saying whether it did.
    Broken,
    /// It does what it is asked, and then fails.
    Forgetful,
    Hung,
}

type Rows = HashMap<(String, Vec<u8>), (Vec<u8>, Duration)>;

/// Its clock is tokio's, and its answers take 2 ms.
pub struct Remote {
    clock: Clock,
    rows: Arc<Mutex<Rows>>,
    health: Mutex<Health>,
    calls: AtomicUsize,
}

impl Remote {
    pub fn new(health: Health) -> Arc<Self> {
        Arc::new(Self {
            clock: Clock::tokio(),
            rows: Arc::default(),
            health: health.into(),
            calls: AtomicUsize::new(0),
        })
    }

    /// To the same data, with a health and a count of calls of its own.
    pub fn another_connection(&self) -> Arc<Self> {
        Arc::new(Self {
            clock: self.clock.clone(),
            rows: self.rows.clone(),
            health: Mutex::default(),
            calls: AtomicUsize::new(0),
        })
    }

    pub fn set(&self, health: Health) {
        *self.health.lock().unwrap() = health;
    }

    pub fn calls(&self) -> usize {
        self.calls.load(Ordering::SeqCst)
    }

    fn run(&self, charges: &[Charge]) -> Verdict {
        let (mut rows, now) = (self.rows.lock().unwrap(), self.clock.now());
        let names = charges.iter().map(|it| (it.counter(), it.key().to_bytes()));
        let load = |name| match rows.remove(&name) {
            Some((bytes, expires_at)) if expires_at > now => State::from_bytes(&bytes).unwrap(),
            _ => State::default(),
        };
        let mut states: Vec<_> = names.clone().map(load).collect();
        let verdict = store::settle(charges, &mut states, now);
        rows.extend(names.zip(states.iter().map(|it| (it.to_bytes(), it.expires_at()))));
        verdict
    }
}

impl Store for Remote {
    fn apply(&self, charges: &[Charge]) -> Answer {
        self.calls.fetch_add(1, Ordering::SeqCst);
        let verdict = match *self.health.lock().unwrap() {
            Health::Up => Ok(self.run(charges)),
            Health::Down => return Answer::ready(Err(StoreError::not_applied("down"))),
            Health::Broken => return Answer::ready(Err(StoreError::new("down"))),
            Health::Forgetful => {
                self.run(charges);
                Err(StoreError::new("the connection was lost"))
            }
            Health::Hung => return Answer::later(std::future::pending()),
        };
        Answer::later(async {
            tokio::time::sleep(ms(2)).await;
            verdict
        })
    }

    fn clock(&self) -> Clock {
        self.clock.clone()
    }
}
