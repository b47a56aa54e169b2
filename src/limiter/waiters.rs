//! The bound on requests that wait, and slots that were left out of turn.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering},
    },
};

use super::reservation::Held;
use crate::{sync::lock, telemetry};

/// A request needs a [`Seat`] to wait. A key gets another only while it has fewer than are free. So one
/// key takes at most half of the seats, and the last goes only to a key that has none.
pub(crate) struct Waiters {
    max: usize,
    /// Seats, and requests that are [expected](Self::expect). Relaxed: it guards no other memory.
    taken: AtomicUsize,
    queues: Mutex<HashMap<u64, Queue>>,
}

/// The seats of one rule and key.
#[derive(Default)]
struct Queue {
    arrivals: u64,
    /// By order of arrival. A request that has left keeps its seat, with its slots in it, until all who
    /// are behind it have left too. The seat of one that still waits holds nothing.
    seats: BTreeMap<u64, Vec<Held>>,
}

/// One request's right to wait, until it is dropped.
pub(crate) struct Seat {
    waiters: Arc<Waiters>,
    queue: u64,
    /// `None` once it has been abandoned.
    arrival: Option<u64>,
}

/// Keeps a seat free for a request whose answer from the store may be a slot, until it is dropped.
pub(super) struct Expected(Arc<Waiters>);

impl Waiters {
    pub(super) const DEFAULT_MAX: usize = 32_768;

    pub(super) fn new(max: usize) -> Arc<Self> {
        Arc::new(Self {
            max,
            taken: AtomicUsize::new(0),
            queues: Mutex::default(),
        })
    }

    pub(super) fn max(&self) -> usize {
        self.max
    }

    /// Whether some key may find no seat. A request must then have one before it books a slot, because
    /// a slot cannot always be given back.
    #[inline]
    pub(crate) fn are_crowded(&self) -> bool {
        self.taken.load(Ordering::Relaxed) >= self.max / 2
    }

    pub(super) fn expect(self: &Arc<Self>) -> Expected {
        self.taken.fetch_add(1, Ordering::Relaxed);
        Expected(self.clone())
    }

    /// A seat, if there is one for `queue`, which stands in for the rule and the key.
    pub(crate) fn find_seat(self: &Arc<Self>, queue: u64) -> Option<Seat> {
        self.seat_within(queue, self.max)
    }

    /// A seat for a request that booked its slot while there was no crowd.
    pub(super) fn add_seat(self: &Arc<Self>, queue: u64) -> Option<Seat> {
        self.seat_within(queue, usize::MAX)
    }

    fn seat_within(self: &Arc<Self>, id: u64, max: usize) -> Option<Seat> {
        let mut queues = lock(&self.queues);
        let own = queues.get(&id).map_or(0, |queue| queue.seats.len());
        if own + self.taken.load(Ordering::Relaxed) >= max {
            return None;
        }
        let queue = queues.entry(id).or_default();
        queue.arrivals += 1;
        let arrival = queue.arrivals;
        queue.seats.insert(arrival, Vec::new());
        self.taken.fetch_add(1, Ordering::Relaxed);
        drop(queues);
        telemetry::waiters(1);
        Some(Seat {
            waiters: self.clone(),
            queue: id,
            arrival: Some(arrival),
        })
    }
}

impl Seat {
    /// Leaves before the request's `slots` have come. A bucket or a window can take back only its last
    /// slot, so they stay until those behind them are left too. Returns what can go back now, last first.
    pub(super) fn abandon(mut self, slots: Vec<Held>) -> Vec<Vec<Held>> {
        let mut due = Vec::new();
        self.vacate(|seats, arrival| {
            if !slots.is_empty() {
                seats.insert(arrival, slots);
            }
            while let Some(last) = seats.last_entry().filter(|last| !last.get().is_empty()) {
                due.push(last.remove());
            }
        });
        due
    }

    fn vacate(&mut self, then: impl FnOnce(&mut BTreeMap<u64, Vec<Held>>, u64)) {
        let Some(arrival) = self.arrival.take() else {
            return;
        };
        telemetry::waiters(-1);
        let mut queues = lock(&self.waiters.queues);
        let Some(Queue { seats, .. }) = queues.get_mut(&self.queue) else {
            return;
        };
        let before = seats.len();
        seats.remove(&arrival);
        then(seats, arrival);
        // A request of higher priority may have gone from behind these already.
        if seats.values().rev().all(|slots| !slots.is_empty()) {
            seats.clear();
        }
        (self.waiters.taken).fetch_sub(before - seats.len(), Ordering::Relaxed);
        if seats.is_empty() {
            queues.remove(&self.queue);
        }
    }
}

/// The request's wait is over, so the slots that were left ahead of it can never be the last.
impl Drop for Seat {
    fn drop(&mut self) {
        self.vacate(|seats, arrival| {
            let ahead = seats.range(..arrival).filter(|(_, it)| !it.is_empty());
            for stranded in ahead.map(|(&arrival, _)| arrival).collect::<Vec<_>>() {
                seats.remove(&stranded);
            }
        });
    }
}

impl Drop for Expected {
    fn drop(&mut self) {
        self.0.taken.fetch_sub(1, Ordering::Relaxed);
    }
}
