//! Delivering each correction to a store, never more than once.

use std::{
    collections::HashSet,
    pin::pin,
    slice,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use tokio::{runtime::Handle, task::JoinSet, time::timeout};

use super::{
    deadline,
    outbox::{Line, Outbox, Tickets},
};
use crate::{
    Clock,
    store::{Answer, Charge, Padded, Store, StoreError, Width},
    telemetry,
};

/// After a failure, the sender pauses for the shortest time, and doubles the pause each time up to
/// the longest.
const SHORTEST_PAUSE: Duration = Duration::from_millis(30);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// The most keys that are sent at once.
const MOST_AT_ONCE: usize = 256;

/// The least time that a probe is given, for a store that hears late answers. Layers with different
/// deadlines may share that store's outbox.
const PROBE_TIME: Duration = Duration::from_secs(3);

/// Sends corrections. A correction that fails and is known not to have run waits in the [`Outbox`],
/// and a task sends it when the store is back.
#[derive(Clone)]
pub(crate) struct Courier {
    pub(crate) store: Arc<dyn Store>,
    pub(crate) outbox: Arc<Outbox>,
    /// `None` uses the store's own deadline.
    deadline: Option<Duration>,
    clock: Clock,
}

impl Courier {
    pub(crate) fn new(
        store: Arc<dyn Store>,
        outbox: Arc<Outbox>,
        deadline: Option<Duration>,
    ) -> Self {
        Self {
            clock: store.clock(),
            store,
            outbox,
            deadline,
        }
    }

    pub(crate) fn deadline(&self) -> Duration {
        self.deadline.unwrap_or_else(|| self.store.deadline())
    }

    pub(crate) fn hears_late_answers(&self) -> bool {
        self.outbox.hears_late_answers
    }

    /// Tries the store at once. If the call fails and [is known not to have run](StoreError::not_applied),
    /// the charges are queued before the error is returned.
    pub(crate) fn send(&self, charges: &[Charge]) -> Answer {
        let (this, charges, ticket) = (self.clone(), charges.to_vec(), self.outbox.ticket());
        self.call(&charges, Width::Tier).then(move |result| {
            if result.as_ref().is_err_and(StoreError::is_not_applied) {
                this.queue(&charges);
            }
            drop(ticket);
            Answer::ready(result)
        })
    }

    /// Queues `charges`, to be sent when the store is back.
    pub(crate) fn queue(&self, charges: &[Charge]) {
        self.outbox.push(charges, self.clock.micros());
        self.start_sender();
    }

    /// Makes the sender try the queued corrections now, without finishing its pause.
    pub(crate) fn hurry(&self) {
        self.start_sender();
        self.outbox.wake.notify_one();
    }

    /// Waits for the corrections that have been made so far, for as long as the store keeps answering.
    pub(crate) async fn flush(&self) -> Result<(), StoreError> {
        let lost = self.outbox.lost.load(Ordering::Relaxed);
        self.store.__weir_return_leases();
        // An answer can lead to a refund, which may in turn be queued. Each stage has a new ticket,
        // so wait three times.
        for _ in 0..3 {
            self.wait_for(&self.outbox.tickets_so_far()).await?;
        }
        match self.outbox.lost.load(Ordering::Relaxed) == lost {
            true => Ok(()),
            false => Err(StoreError::new(
                "a correction was dropped, or may not have run",
            )),
        }
    }

    async fn wait_for(&self, tickets: &Tickets) -> Result<(), StoreError> {
        let deadline = self.deadline();
        let mut done = pin!(async {
            while tickets.left() > 0 {
                self.hurry();
                let _ = timeout(deadline / 10, tickets.all_dropped()).await;
            }
        });
        let (probes, mut has_had_probe) = (&self.outbox.probes, false);
        loop {
            let (left, probed) = (tickets.left(), probes.load(Ordering::Relaxed));
            let Err(late) = deadline::answer_within(deadline, &mut done).await else {
                return Ok(());
            };
            // An answered probe extends the wait only once, because a store may answer probes and
            // still refuse writes.
            has_had_probe = match tickets.left() < left {
                true => false,
                false if !has_had_probe && probes.load(Ordering::Relaxed) != probed => true,
                false => return Err(late),
            };
        }
    }

    /// Calls the store, without queueing on failure. No request is waiting for a correction, so the
    /// deadline is not applied if the store ends every call by itself.
    pub(crate) fn call(&self, charges: &[Charge], width: Width) -> Answer {
        let mut answer = Padded::apply(&*self.store, charges, width);
        if !self.hears_late_answers() {
            answer = answer.within(self.deadline());
        }
        let (this, charges) = (self.clone(), charges.to_vec());
        answer.then(move |result| {
            let result = result.and_then(|it| it.checked(&charges, width));
            match &result {
                Ok(verdict) if verdict.is_misplaced => return this.call(&charges, Width::All),
                Ok(_) => {}
                Err(error) => {
                    telemetry::store_error();
                    if !error.is_not_applied() {
                        this.outbox.doubt(&charges);
                    }
                }
            }
            Answer::ready(result)
        })
    }

    fn start_sender(&self) {
        if let Ok(runtime) = Handle::try_current()
            && self.outbox.needs_sender()
        {
            runtime.spawn(Sender(self.clone()).run());
        }
    }

    /// Sends the corrections of one key, in order. Returns false if the store failed.
    ///
    /// An error does not always say whether the call ran, and such a correction cannot be sent
    /// again. So none is sent until the store has answered a probe.
    async fn send_line(self, key: u64, probe: Charge) -> bool {
        let least = if self.hears_late_answers() {
            PROBE_TIME
        } else {
            Duration::ZERO
        };
        let probe = self
            .store
            .apply(&[probe])
            .within(self.deadline().max(least));
        let mut is_up = probe.resolve().await.is_ok();
        let mut line = self.outbox.take(key);
        match is_up {
            true => drop(self.outbox.probes.fetch_add(1, Ordering::Relaxed)),
            false => line.retain_mut(|(it, _)| it.is_live(self.clock.micros())),
        }
        while is_up && let Some((mut correction, ticket)) = line.pop_front() {
            if correction.advance(self.clock.micros()) {
                let result = self
                    .call(&correction.to_charges(), Width::Tier)
                    .resolve()
                    .await;
                is_up = result.is_ok();
                if result.is_err_and(|it| it.is_not_applied()) {
                    line.push_front((correction, ticket));
                }
            }
        }
        self.outbox.end_turn(key, line);
        is_up
    }
}

/// The task that empties the outbox. There is at most one, and it ends when the outbox is empty.
struct Sender(Courier);

impl Sender {
    async fn run(self) {
        let courier = self.0.clone();
        let (mut pause, mut is_up) = (SHORTEST_PAUSE, false);
        loop {
            if !is_up {
                let _ = timeout(pause, courier.outbox.wake.notified()).await;
            }
            let turns = courier.outbox.next_turns(MOST_AT_ONCE);
            if turns.is_empty() {
                break;
            }
            let (mut calls, mut tried) = (JoinSet::new(), HashSet::new());
            for (key, probe) in turns {
                // While the store is failing, try only one key on each of its servers.
                if is_up || tried.insert(courier.store.__weir_route(slice::from_ref(&probe))) {
                    calls.spawn(courier.clone().send_line(key, probe));
                } else {
                    courier.outbox.end_turn(key, Line::new());
                }
            }
            is_up = false;
            while let Some(result) = calls.join_next().await {
                is_up |= result.unwrap_or(false);
            }
            pause = if is_up {
                SHORTEST_PAUSE
            } else {
                LONGEST_PAUSE.min(2 * pause)
            };
        }
        drop(self);
        // Something may have been queued after the last check, while this task still counted as the sender.
        courier.start_sender();
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        self.0.outbox.resign();
    }
}
