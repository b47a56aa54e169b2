//! The queue of corrections that wait for a store, and the tickets that track those under way.

use std::{
    collections::{HashMap, VecDeque, hash_map::Entry},
    mem,
    sync::{
        Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
};

use tokio::sync::{Notify, watch};

use super::correction::Correction;
use crate::{
    store::{Charge, Step},
    sync::lock,
    telemetry,
    time::{Micros, SECOND},
};

/// The most counters that can have a correction queued. Each takes about 300 bytes.
const MAX_SIZE: usize = 65_536;

/// The most corrections that one key can have queued, after merging. More would make each new one
/// slow to add.
const MAX_PER_KEY: usize = 1_024;

/// Held by anything that may yet change a count. A flush waits until all earlier tickets are dropped.
pub(crate) struct Ticket(#[expect(dead_code, reason = "its sender counts it")] watch::Receiver<()>);

/// The tickets that were issued before some moment.
pub(super) struct Tickets(Vec<watch::Sender<()>>);

impl Tickets {
    pub(super) fn left(&self) -> usize {
        self.0.iter().map(watch::Sender::receiver_count).sum()
    }

    pub(super) async fn all_dropped(&self) {
        for epoch in &self.0 {
            epoch.closed().await;
        }
    }
}

pub(super) type Line = VecDeque<(Correction, Ticket)>;

/// Each store has one outbox. A [`Courier`](super::Courier) fills and empties it.
// This must be `pub` to appear in the `Store` trait. It is not exported, so other crates cannot
// override that method.
#[allow(unreachable_pub, missing_debug_implementations)]
#[derive(Default)]
pub struct Outbox {
    /// Whether the store ends every call by itself, so that a call can safely be awaited past its deadline.
    pub(super) hears_late_answers: bool,
    queue: Mutex<Queue>,
    /// Whether the queue has any keys, to keep the lock off the healthy path. Relaxed: a stale read
    /// only costs the stand-in one update.
    has_keys: AtomicBool,
    /// One channel for each interval between flushes. Its receivers are the tickets issued in that
    /// interval.
    epochs: Mutex<Vec<watch::Sender<()>>>,
    /// Ends the sender's pause.
    pub(super) wake: Notify,
    /// Counts of the probes that were answered, and of the corrections that were given up. Relaxed: a flush
    /// only compares them with earlier values, after a ticket or a timer has ordered the accesses.
    pub(super) probes: AtomicU64,
    pub(super) lost: AtomicU64,
}

#[derive(Default)]
struct Queue {
    /// Each rule and key's corrections, in order. An entry stays in the map while its corrections
    /// are being sent.
    lines: HashMap<u64, Line>,
    /// The keys that are waiting to be sent, in order. A key that is being sent is not here.
    turns: VecDeque<u64>,
    size: usize,
    has_sender: bool,
    next_purge: Micros,
}

impl Outbox {
    #[cfg(any(
        feature = "redis",
        feature = "postgres-no-provider",
        feature = "sqlite"
    ))]
    pub(crate) fn hearing_late_answers() -> Self {
        Self {
            hears_late_answers: true,
            ..Self::default()
        }
    }

    pub(crate) fn ticket(&self) -> Ticket {
        let mut epochs = lock(&self.epochs);
        if epochs.is_empty() {
            epochs.push(watch::Sender::new(()));
        }
        Ticket(epochs[epochs.len() - 1].subscribe())
    }

    pub(super) fn tickets_so_far(&self) -> Tickets {
        let mut epochs = lock(&self.epochs);
        epochs.retain(|it| !it.is_closed());
        let earlier = epochs.clone();
        epochs.push(watch::Sender::new(()));
        Tickets(earlier)
    }

    /// Whether a correction for the key and rule of `step` is queued or being sent.
    pub(crate) fn holds(&self, step: &Step) -> bool {
        self.has_keys.load(Ordering::Relaxed)
            && lock(&self.queue).lines.contains_key(&step.rule_and_key())
    }

    /// How many counters have a correction queued.
    #[cfg(feature = "sidecar")]
    pub(crate) fn size(&self) -> usize {
        lock(&self.queue).size
    }

    /// Drops the queued corrections for the key and rule of `step`, as after a reset.
    pub(crate) fn forget(&self, step: &Step) {
        self.change(|queue| drop(queue.take(step.rule_and_key())));
    }

    pub(super) fn push(&self, charges: &[Charge], now: Micros) {
        for siblings in charges.chunk_by(Charge::is_sibling_of) {
            if let Some(correction) = Correction::new(siblings, now) {
                let (key, ticket) = (siblings[0].step.rule_and_key(), self.ticket());
                if let Some(dropped) = self.change(|it| it.add(key, (correction, ticket), now)) {
                    self.lost.fetch_add(1, Ordering::Relaxed);
                    telemetry::dropped(dropped.tokens());
                }
            }
        }
    }

    /// Counts `charges` as uncertain, because the store may or may not have applied them. A shared
    /// cap's places are not counted, as they expire by themselves.
    pub(crate) fn doubt(&self, charges: &[Charge]) {
        let quotas = charges.split(|it| it.step.quota.is_cap());
        if let tokens @ 1.. = quotas.map(Charge::tokens).fold(0, u64::saturating_add) {
            self.lost.fetch_add(1, Ordering::Relaxed);
            telemetry::uncertain(tokens);
        }
    }

    /// Whether a sender is needed. If so, the caller becomes the sender, and must later
    /// [`resign`](Self::resign).
    pub(super) fn needs_sender(&self) -> bool {
        let mut queue = lock(&self.queue);
        !queue.lines.is_empty() && !mem::replace(&mut queue.has_sender, true)
    }

    pub(super) fn resign(&self) {
        let queue = &mut *lock(&self.queue);
        queue.has_sender = false;
        // A sender whose runtime stopped has not ended its turns, so put every key back in the queue.
        queue.turns = queue.lines.keys().copied().collect();
    }

    /// Up to `most` keys whose turn it is, each with a probe. Every turn must be [ended](Self::end_turn).
    pub(super) fn next_turns(&self, most: usize) -> Vec<(u64, Charge)> {
        self.change(|queue| {
            let mut turns = Vec::new();
            while turns.len() < most
                && let Some(key) = queue.turns.pop_front()
            {
                match queue.lines.get(&key).and_then(Line::front) {
                    Some((first, _)) => turns.push((key, first.probe())),
                    None => drop(queue.lines.remove(&key)),
                }
            }
            turns
        })
    }

    pub(super) fn take(&self, key: u64) -> Line {
        self.change(|queue| queue.take(key))
    }

    /// Ends a key's turn. The `unsent` corrections go ahead of any that were queued during the turn.
    pub(super) fn end_turn(&self, key: u64, mut unsent: Line) {
        self.change(|queue| {
            queue.size += size_of_line(&unsent);
            let mut later = queue.lines.remove(&key).unwrap_or_default();
            unsent.append(&mut later);
            if !unsent.is_empty() {
                queue.lines.insert(key, unsent);
                queue.turns.push_back(key);
            }
        });
    }

    fn change<T>(&self, change: impl FnOnce(&mut Queue) -> T) -> T {
        let mut queue = lock(&self.queue);
        let before = queue.size;
        let result = change(&mut queue);
        (self.has_keys).store(!queue.lines.is_empty(), Ordering::Relaxed);
        telemetry::corrections_waiting(queue.size as isize - before as isize);
        result
    }
}

impl Queue {
    /// Queues or merges the correction. Returns it if there is no room.
    fn add(&mut self, key: u64, new: (Correction, Ticket), now: Micros) -> Option<Correction> {
        if new.0.resets() {
            self.take(key);
        }
        let line = self.lines.get_mut(&key);
        let waiting = line.as_ref().map_or(0, |it| it.len());
        if line.is_some_and(|it| {
            (it.iter_mut().rev().take_while(|it| !it.0.resets())).any(|it| it.0.absorb(&new.0, now))
        }) {
            return None;
        }
        let is_full = |queue: &Self| queue.size + new.0.size() > MAX_SIZE;
        if is_full(self) && now >= self.next_purge {
            self.next_purge = now + SECOND;
            self.purge(now);
        }
        if is_full(self) || waiting >= MAX_PER_KEY {
            return Some(new.0);
        }
        self.size += new.0.size();
        match self.lines.entry(key) {
            Entry::Occupied(line) => line.into_mut().push_back(new),
            Entry::Vacant(line) => {
                line.insert([new].into());
                self.turns.push_back(key);
            }
        }
        None
    }

    fn take(&mut self, key: u64) -> Line {
        let line = self.lines.get_mut(&key).map(mem::take).unwrap_or_default();
        self.size -= size_of_line(&line);
        line
    }

    /// Makes room by dropping what no longer counts.
    fn purge(&mut self, now: Micros) {
        for line in self.lines.values_mut() {
            line.retain_mut(|(it, _)| it.is_live(now));
        }
        self.size = self.lines.values().map(size_of_line).sum();
        let lines = &mut self.lines;
        (self.turns).retain(|key| {
            !lines.get(key).is_some_and(Line::is_empty) || lines.remove(key).is_none()
        });
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        telemetry::corrections_waiting(-(self.size as isize));
    }
}

fn size_of_line(line: &Line) -> usize {
    line.iter().map(|(correction, _)| correction.size()).sum()
}
