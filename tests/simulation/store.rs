//! A store across a network. Like the SQL store, it keeps bytes and runs `settle` on them.

use std::{collections::HashMap, sync::Arc, time::Duration};

use tokio::sync::watch;
use tower_weir::{
    Clock,
    store::{self, Answer, Charge, State, Store, StoreError},
};

use crate::{
    layer::duration,
    scenario::{DAY, Event, Ms},
    world::{VISIT, World},
};

/// The default, which [`Remote`] keeps.
const DEADLINE: Ms = 100;

/// The store's clock is in 2026, whose months are those of 1970. A real store is never near the epoch.
const FIFTY_SIX_YEARS: Ms = 20_454 * DAY;

/// Each state, and when it expires.
pub type Rows = HashMap<(String, Vec<u8>), (Vec<u8>, Duration)>;

/// One server's connection.
pub struct Remote {
    pub world: Arc<World>,
    pub server: usize,
    pub latency: Ms,
    pub is_dead: watch::Receiver<bool>,
}

impl Store for Remote {
    fn apply(&self, charges: &[Charge]) -> Answer {
        if *self.is_dead.borrow() {
            // Its tasks cannot be stopped, so their calls go nowhere.
            let nowhere = &mut vec![State::default(); charges.len()];
            return Answer::ready(Ok(store::settle(charges, nowhere, self.world.clock.now())));
        }
        let (world, server) = (self.world.clone(), self.server);
        let is = |fault: fn(&Event) -> bool| world.until_end_of(fault).is_some();
        let is_slow = is(|it| matches!(it, Event::StoreSlow { .. }));
        let latency = if is_slow { 3 * DEADLINE } else { self.latency };
        world.note_call(
            server,
            !is(|it| it.fault().is_some()),
            latency.min(DEADLINE),
        );
        if let Ok(visit) = VISIT.try_with(|it| *it) {
            // A take that is answered late is given up at the deadline.
            world.note_store_time(visit, latency.min(DEADLINE + 10));
        }
        let result = if is(|it| matches!(it, Event::StoreDown { .. })) {
            Err(StoreError::not_applied("down"))
        } else if is(|it| matches!(it, Event::StoreBroken { .. })) {
            Err(StoreError::new("broken"))
        } else {
            Ok(self.run(charges))
        };
        let due = tokio::time::Instant::now() + duration(latency);
        match latency {
            0 => Answer::ready(result),
            _ => Answer::later(async move {
                tokio::time::sleep_until(due).await;
                result
            }),
        }
    }

    fn clock(&self) -> Clock {
        self.world.clock.clone()
    }
}

impl Remote {
    fn run(&self, charges: &[Charge]) -> store::Verdict {
        let mut rows = self.world.rows.lock().unwrap();
        let now = duration(self.world.now() + FIFTY_SIX_YEARS);
        rows.retain(|_, (_, expires_at)| *expires_at > now);
        let name = |charge: &Charge| (charge.counter(), charge.key().to_bytes());
        let load = |charge| {
            rows.get(&name(charge))
                .map(|it| State::from_bytes(&it.0).unwrap())
        };
        let mut states: Vec<_> = charges
            .iter()
            .map(|it| load(it).unwrap_or_default())
            .collect();
        let verdict = store::settle(charges, &mut states, now);
        let row = |state: &State| (state.to_bytes(), state.expires_at());
        rows.extend((charges.iter().map(name)).zip(states.iter().map(row)));
        verdict
    }
}
