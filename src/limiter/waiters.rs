//! The bound on waiting requests, and the slots of requests that gave up while others waited behind them.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering},
    },
};

use super::reservation::Held;
use crate::{sync::lock, telemetry};

/// A request needs a [`Seat`] to wait. A key gets another seat only while it holds fewer than are free.
/// So one key takes at most half of the seats, and the last seat goes only to a key that has none.
pub(crate) struct Waiters {
    max: usize,
    /// The seats in use, plus the [expected](Self::expect) requests that have none. Relaxed: it
    /// guards no other memory.
    taken: AtomicUsize,
    queues: Mutex<HashMap<u64, Queue>>,
}

/// The seats of one rule and key.
#[derive(Default)]
struct Queue {
    arrivals: u64,
    /// How many requests have a seat, and are still asking the store for their slot.
    booking: usize,
    /// The seats in order of arrival. The list is empty for a request that is still waiting. A
    /// request that gave up keeps its seat, with its unused slots in the list, until all the
    /// requests behind it have left too.
    seats: BTreeMap<u64, Vec<Held>>,
}

/// One request's right to wait, until it is dropped.
pub(crate) struct Seat {
    waiters: Arc<Waiters>,
    queue: u64,
    /// `None` once the request has left the seat.
    arrival: Option<u64>,
}

/// Counts a request whose call to the store may book a slot, until this is dropped.
pub(super) struct Expected {
    waiters: Arc<Waiters>,
    /// The queue in which the request has a seat. If it has none, a seat is kept free for it.
    queue: Option<u64>,
}

impl Waiters {
    pub(super) fn new(max: Option<usize>) -> Arc<Self> {
        Arc::new(Self {
            max: max.unwrap_or(32_768),
            taken: AtomicUsize::new(0),
            queues: Mutex::default(),
        })
    }

    /// Whether some key may find no seat. A request must then have one before it books a slot, because
    /// a slot cannot always be given back.
    #[inline]
    pub(crate) fn are_crowded(&self) -> bool {
        self.taken.load(Ordering::Relaxed) >= self.max / 2
    }

    /// How many requests are waiting in a seat, and the most that may.
    #[cfg(feature = "sidecar")]
    pub(crate) fn seats(&self) -> (usize, usize) {
        let waiting = |it: &Queue| it.seats.values().filter(|slots| slots.is_empty()).count();
        (lock(&self.queues).values().map(waiting).sum(), self.max)
    }

    pub(super) fn expect(self: &Arc<Self>, seat: Option<&Seat>) -> Expected {
        let expected = Expected {
            waiters: self.clone(),
            queue: seat.map(|seat| seat.queue),
        };
        expected.count(1);
        expected
    }

    /// A seat, if one is available to `queue`, which is a hash of the rule and the key.
    pub(crate) fn find_seat(self: &Arc<Self>, queue: u64) -> Option<Seat> {
        self.seat_within(queue, self.max)
    }

    /// How many requests in `queue` have a seat, and are still asking the store for their slot.
    pub(crate) fn booking(&self, queue: u64) -> usize {
        lock(&self.queues).get(&queue).map_or(0, |it| it.booking)
    }

    /// A seat, regardless of the bound, for a request that booked its slot while the seats were not
    /// crowded.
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
    /// Leaves the seat, and returns the slots that should be refunded now, latest first.
    ///
    /// A bucket or a window can refund only its last slot. So the `unused` slots of a request that
    /// gives up stay here until the requests behind it have left too. If `have_come`, this request
    /// is using its own slots. The slots abandoned ahead of it can then never be the last, so they
    /// are refunded now, as far as they can be.
    pub(super) fn leave(&mut self, unused: Vec<Held>, have_come: bool) -> Vec<Vec<Held>> {
        let mut due = Vec::new();
        let Some(arrival) = self.arrival.take() else {
            return due;
        };
        telemetry::waiters(-1);
        let mut queues = lock(&self.waiters.queues);
        let Some(Queue { seats, .. }) = queues.get_mut(&self.queue) else {
            return due;
        };
        let before = seats.len();
        seats.remove(&arrival);
        if !unused.is_empty() {
            seats.insert(arrival, unused);
        }
        let ahead = seats.range(..if have_come { arrival } else { 0 });
        let stranded: Vec<_> = ahead
            .filter(|it| !it.1.is_empty())
            .map(|it| *it.0)
            .collect();
        due.extend(stranded.iter().rev().filter_map(|it| seats.remove(it)));
        while let Some(last) = seats.last_entry().filter(|last| !last.get().is_empty()) {
            due.push(last.remove());
        }
        (self.waiters.taken).fetch_sub(before - seats.len(), Ordering::Relaxed);
        if seats.is_empty() {
            queues.remove(&self.queue);
        }
        due
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.leave(Vec::new(), false);
    }
}

impl Expected {
    fn count(&self, change: isize) {
        let Some(queue) = self.queue else {
            (self.waiters.taken).fetch_add(change as usize, Ordering::Relaxed);
            return;
        };
        if let Some(queue) = lock(&self.waiters.queues).get_mut(&queue) {
            queue.booking = queue.booking.saturating_add_signed(change);
        }
    }
}

impl Drop for Expected {
    fn drop(&mut self) {
        self.count(-1);
    }
}
