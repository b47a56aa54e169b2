//! Counting what is in flight.

use std::{
    collections::{HashMap, hash_map::Entry},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
};

use super::{InFlight, adaptive::Controller};
use crate::{Clock, Overload, Priority, sync::lock, telemetry, time::Micros};

/// One rule's requests in flight.
pub(crate) struct Occupancy {
    rule: Box<str>,
    cap: InFlight,
    counts: Arc<Counts>,
    controller: Option<Arc<Mutex<Controller>>>,
}

/// By the key's fingerprint. A key has an entry only while it has a request in flight, which bounds
/// the map.
type Counts = Mutex<HashMap<u64, u64>>;

impl Occupancy {
    /// Requests in flight under `previous`, the rule that this one replaces, still count.
    pub(crate) fn new(rule: &str, cap: &InFlight, previous: Option<&Self>) -> Self {
        let controller = match previous {
            _ if cap.is_fixed() => None,
            Some(previous)
                if previous.cap.range == cap.range
                    && previous.cap.signal.is_some() == cap.signal.is_some() =>
            {
                previous.controller.clone()
            }
            _ => Some(Arc::new(Mutex::new(Controller::new(&cap.range)))),
        };
        let counts = previous
            .map(|previous| previous.counts.clone())
            .unwrap_or_default();
        Self {
            rule: rule.into(),
            cap: cap.clone(),
            counts,
            controller,
        }
    }

    /// Whether `cost` could ever be admitted.
    pub(crate) fn can_fit(&self, cost: u64) -> bool {
        cost <= u64::from(*self.cap.range.end())
    }

    pub(crate) fn enter(
        self: &Arc<Self>,
        key: u64,
        cost: u64,
        overload: &Overload,
        priority: Priority,
        clock: &Clock,
    ) -> Option<Permit> {
        let mut controller = self.controller.as_deref().map(lock);
        let cap = controller
            .as_ref()
            .map_or(u64::from(*self.cap.range.end()), |controller| {
                controller.cap_for(priority)
            });
        // Anything that can fit at all passes an idle key.
        let room = cap
            .saturating_sub(overload.reserve_for(priority, cap))
            .max(cost);

        let mut counts = lock(&self.counts);
        let held = counts.get(&key).copied().unwrap_or(0);
        let fits = self.can_fit(cost) && held + cost <= room;
        if let Some(controller) = &mut controller {
            controller.arrived(held, fits);
        }
        if !fits {
            return None;
        }
        counts.insert(key, held + cost);
        let timer = controller.map(|_| (clock.clone(), clock.micros()));
        Some(Permit {
            demand: Demand {
                occupancy: self.clone(),
                key,
                cost,
            },
            timer,
            is_timed: AtomicBool::new(false),
        })
    }
}

/// What a request asked of a cap.
#[derive(Clone)]
pub(crate) struct Demand {
    occupancy: Arc<Occupancy>,
    key: u64,
    cost: u64,
}

impl Demand {
    /// A permit, whether or not there is room.
    pub(crate) fn force(&self) -> Permit {
        *lock(&self.occupancy.counts).entry(self.key).or_default() += self.cost;
        Permit {
            demand: self.clone(),
            timer: None,
            is_timed: AtomicBool::new(false),
        }
    }
}

/// One request's place. Dropping it, for whatever reason, frees the place.
pub(crate) struct Permit {
    demand: Demand,
    timer: Option<(Clock, Micros)>,
    /// Whether the timer has been stopped. Relaxed: it guards no other memory.
    is_timed: AtomicBool,
}

impl Permit {
    pub(crate) fn demand(&self) -> Demand {
        self.demand.clone()
    }

    /// Reports the request's latency to an adaptive cap. `served` is false for a failure.
    pub(crate) fn stop_timer(&self, served: bool) {
        let Occupancy {
            rule,
            cap,
            controller,
            ..
        } = &*self.demand.occupancy;
        let (Some(controller), Some((clock, started))) = (controller, &self.timer) else {
            return;
        };
        if self.is_timed.swap(true, Ordering::Relaxed) {
            return;
        }
        let now = clock.micros();
        let changed = match &cap.signal {
            None => lock(controller).observe(now.saturating_sub(*started), served),
            Some(load) => {
                let due = lock(controller).signal_is_due(now);
                // The app's closure runs outside the lock.
                due.then(&**load).map(|load| lock(controller).follow(load))
            }
        };
        if let Some(cap) = changed {
            telemetry::in_flight_cap(rule, cap);
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let Demand {
            occupancy,
            key,
            cost,
        } = &self.demand;
        if let Entry::Occupied(mut held) = lock(&occupancy.counts).entry(*key) {
            *held.get_mut() -= cost;
            if *held.get() == 0 {
                held.remove();
            }
        }
        if !std::thread::panicking() {
            self.stop_timer(false);
        }
    }
}
