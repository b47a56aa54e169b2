//! Who is waiting: the cap on waiters, and slots that were abandoned out of turn.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering},
    },
};

use super::engine::Booking;
use crate::{
    store::{Action, Charge},
    sync::lock,
    telemetry,
};

/// A key gets another seat only while it holds fewer than are free. So one key takes at most half
/// of the seats, and the last seat goes only to a key that has none.
pub(crate) struct Waiters {
    max: usize,
    /// Written under the lock. Relaxed: reads outside it are hints, which `seat` checks again.
    taken: AtomicUsize,
    queues: Mutex<HashMap<u64, Queue>>,
}

/// The seats of one rule and key, in order of arrival.
#[derive(Default)]
struct Queue {
    arrivals: u64,
    /// `Some` once abandoned: the slot can be given back if all behind it are abandoned too.
    seats: BTreeMap<u64, Option<Box<Booking>>>,
}

impl Waiters {
    pub(crate) const DEFAULT_MAX: usize = 32_768;

    pub(crate) fn new(max: usize) -> Self {
        Self {
            max,
            taken: AtomicUsize::new(0),
            queues: Mutex::default(),
        }
    }

    /// Whether some key may be out of seats.
    #[inline]
    pub(crate) fn is_crowded(&self) -> bool {
        self.taken.load(Ordering::Relaxed) >= self.max / 2
    }

    /// Stops charges that would find no seat from booking a slot in the first place.
    pub(crate) fn curb(&self, charges: &mut [Charge]) {
        if !self.is_crowded() {
            return;
        }
        let queues = lock(&self.queues);
        for charge in charges {
            if !self.has_room(queues.get(&Self::queue_of(charge)))
                && let Action::Take(take) = &mut charge.action
                && take.max_wait > 0
            {
                // Not 0, which would make a shaper a policer.
                take.max_wait = take.max_wait.min(1);
                // The lack of a seat is no reason to block the client.
                take.block = 0;
            }
        }
    }

    pub(super) fn seat(self: &Arc<Self>, charge: &Charge) -> Option<Seat> {
        let id = Self::queue_of(charge);
        let mut queues = lock(&self.queues);
        if !self.has_room(queues.get(&id)) {
            return None;
        }
        let queue = queues.entry(id).or_default();
        queue.arrivals += 1;
        queue.seats.insert(queue.arrivals, None);
        self.taken.fetch_add(1, Ordering::Relaxed);
        let seat = Seat {
            waiters: self.clone(),
            queue: id,
            place: queue.arrivals,
        };
        drop(queues);
        telemetry::waiters(1);
        Some(seat)
    }

    fn queue_of(charge: &Charge) -> u64 {
        charge.key.fingerprint(charge.rule.salt(0))
    }

    fn has_room(&self, queue: Option<&Queue>) -> bool {
        queue.map_or(0, |queue| queue.seats.len()) + self.taken.load(Ordering::Relaxed) < self.max
    }
}

pub(super) struct Seat {
    waiters: Arc<Waiters>,
    queue: u64,
    place: u64,
}

impl Seat {
    /// The request goes, so the slots abandoned before it can never be the last.
    pub(super) fn leave(self) {
        self.vacate(|seats| {
            let stranded: Vec<u64> = seats
                .range(..self.place)
                .filter(|(_, seat)| seat.is_some())
                .map(|(&place, _)| place)
                .collect();
            for place in stranded.iter().chain([&self.place]) {
                seats.remove(place);
            }
        });
    }

    /// The request will not go. Returns the bookings that can now be cancelled, last first.
    pub(super) fn abandon(self, booking: Option<Booking>) -> Vec<Booking> {
        let mut cancellable = Vec::new();
        self.vacate(|seats| {
            match booking {
                Some(booking) => seats.insert(self.place, Some(Box::new(booking))),
                None => seats.remove(&self.place),
            };
            while let Some(last) = seats.last_entry().filter(|last| last.get().is_some()) {
                cancellable.extend(last.remove().map(|booking| *booking));
            }
        });
        cancellable
    }

    fn vacate(&self, update: impl FnOnce(&mut BTreeMap<u64, Option<Box<Booking>>>)) {
        telemetry::waiters(-1);
        let mut queues = lock(&self.waiters.queues);
        let Some(Queue { seats, .. }) = queues.get_mut(&self.queue) else {
            return;
        };
        let before = seats.len();
        update(seats);
        // A request of higher priority may have gone from behind these already.
        if seats.values().rev().all(Option::is_some) {
            seats.clear();
        }
        self.waiters
            .taken
            .fetch_sub(before - seats.len(), Ordering::Relaxed);
        if seats.is_empty() {
            queues.remove(&self.queue);
        }
    }
}
