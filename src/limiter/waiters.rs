//! Who is waiting: the cap on waiters, and slots that were abandoned out of turn.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{
        Mutex,
        atomic::{AtomicUsize, Ordering},
    },
};

use crate::{
    store::{Action, Charge, Source, Step},
    sync::lock,
    telemetry,
};

/// A key gets another place only while it holds fewer than are free. So one key takes at most half
/// of the places, and the last goes only to a key that has none.
pub(crate) struct Waiters {
    max: usize,
    /// Written under the lock. Relaxed: reads outside it are hints, which `join` checks again.
    taken: AtomicUsize,
    queues: Mutex<HashMap<u64, Queue>>,
}

/// The waiters of one rule and key.
#[derive(Default)]
struct Queue {
    arrivals: u64,
    /// By order of arrival. `Some` once abandoned: the slot can be given back if all behind it are
    /// abandoned too.
    places: BTreeMap<u64, Option<Box<Cancellation>>>,
}

/// The steps that give back a slot, and who must be sent them.
type Cancellation = (Source, Vec<Charge>);

/// Where one waiter stands. It must be handed back, to `leave` or `abandon`.
pub(crate) struct Position {
    queue: u64,
    arrival: u64,
}

impl Waiters {
    pub(super) const DEFAULT_MAX: usize = 32_768;

    pub(super) fn new(max: usize) -> Self {
        Self {
            max,
            taken: AtomicUsize::new(0),
            queues: Mutex::default(),
        }
    }

    pub(super) fn max(&self) -> usize {
        self.max
    }

    /// Stops steps that would find no place to wait from booking a slot at all.
    #[inline]
    pub(crate) fn curb(&self, steps: &mut [Step]) {
        if self.taken.load(Ordering::Relaxed) >= self.max / 2 {
            self.curb_crowded(steps);
        }
    }

    #[cold]
    fn curb_crowded(&self, steps: &mut [Step]) {
        let may_wait = |step: &Step| step.take().is_some_and(|take| take.max_wait > 0);
        for step in steps.iter_mut().filter(|step| may_wait(step)) {
            if !self.has_room(lock(&self.queues).get(&step.rule_and_key()))
                && let Action::Take(take) = &mut step.action
            {
                // Not 0, which would make a shaper a policer.
                take.max_wait = 1;
                // The lack of a place is no reason to block the client.
                take.block = 0;
            }
        }
    }

    /// `id` stands in for the rule and the key.
    pub(crate) fn join(&self, id: u64) -> Option<Position> {
        let mut queues = lock(&self.queues);
        if !self.has_room(queues.get(&id)) {
            return None;
        }
        let queue = queues.entry(id).or_default();
        queue.arrivals += 1;
        queue.places.insert(queue.arrivals, None);
        self.taken.fetch_add(1, Ordering::Relaxed);
        let position = Position {
            queue: id,
            arrival: queue.arrivals,
        };
        drop(queues);
        telemetry::waiters(1);
        Some(position)
    }

    fn has_room(&self, queue: Option<&Queue>) -> bool {
        queue.map_or(0, |queue| queue.places.len()) + self.taken.load(Ordering::Relaxed) < self.max
    }

    /// The request goes, so the slots abandoned before it can never be the last.
    pub(crate) fn leave(&self, Position { queue, arrival }: Position) {
        self.vacate(queue, |places| {
            let stranded: Vec<u64> = (places.range(..arrival))
                .filter(|(_, cancellation)| cancellation.is_some())
                .map(|(&arrival, _)| arrival)
                .collect();
            for arrival in stranded.iter().chain([&arrival]) {
                places.remove(arrival);
            }
        });
    }

    /// The request will not go, and `ordered` must wait for those behind it to be cancelled. Returns
    /// what can be cancelled now, last first.
    pub(super) fn abandon(
        &self,
        Position { queue, arrival }: Position,
        source: Source,
        ordered: Vec<Charge>,
    ) -> Vec<Cancellation> {
        let mut due = Vec::new();
        self.vacate(queue, |places| {
            if ordered.is_empty() {
                places.remove(&arrival);
            } else {
                places.insert(arrival, Some(Box::new((source, ordered))));
            }
            while let Some(last) = places.last_entry().filter(|last| last.get().is_some()) {
                due.extend(last.remove().map(|cancellation| *cancellation));
            }
        });
        due
    }

    fn vacate(
        &self,
        queue: u64,
        update: impl FnOnce(&mut BTreeMap<u64, Option<Box<Cancellation>>>),
    ) {
        telemetry::waiters(-1);
        let mut queues = lock(&self.queues);
        let Some(Queue { places, .. }) = queues.get_mut(&queue) else {
            return;
        };
        let before = places.len();
        update(places);
        // A request of higher priority may have gone from behind these already.
        if places.values().rev().all(Option::is_some) {
            places.clear();
        }
        (self.taken).fetch_sub(before - places.len(), Ordering::Relaxed);
        if places.is_empty() {
            queues.remove(&queue);
        }
    }
}
