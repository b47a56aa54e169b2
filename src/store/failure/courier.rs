//! Getting each correction to a store, once.

use std::{
    pin::pin,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use tokio::{runtime::Handle, task::JoinSet, time::timeout};

use super::{
    deadline,
    outbox::{Line, Outbox},
};
use crate::{
    Clock,
    store::{Answer, Charge, Padded, Store, StoreError, Width},
    telemetry,
};

/// After a failure, the sender pauses for the first of these, and then twice as long each time.
const SHORTEST_PAUSE: Duration = Duration::from_millis(30);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// The most keys that are sent at once. It starts with one, and goes on to more as they succeed.
const MOST_AT_ONCE: usize = 256;

/// Sends corrections. Those that surely did not run wait in the [`Outbox`], and a task sends them when
/// the store is back.
#[derive(Clone)]
pub(crate) struct Courier {
    pub(crate) store: Arc<dyn Store>,
    pub(crate) outbox: Arc<Outbox>,
    /// `None` leaves it to the store.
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

    /// Tries the store at once. If that fails and [surely did not run](StoreError::not_applied), the
    /// charges have been queued.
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

    /// Keeps `charges` until the store answers.
    pub(crate) fn queue(&self, charges: &[Charge]) {
        self.outbox.push(charges, self.clock.micros());
        self.start_sender();
    }

    /// Has what is queued tried now.
    pub(crate) fn hurry(&self) {
        self.start_sender();
        self.outbox.wake.notify_one();
    }

    /// Waits for the corrections that have been made so far, for as long as the store keeps answering.
    pub(crate) async fn flush(&self) -> Result<(), StoreError> {
        let (outbox, deadline) = (&self.outbox, self.deadline());
        let lost = outbox.lost.load(Ordering::Relaxed);
        self.store.__weir_return_leases();
        let mut done = pin!(async {
            // The second round is for what the first one's answers have led to.
            for _ in 0..2 {
                let mut sent = pin!(outbox.tickets_so_far());
                self.hurry();
                while timeout(deadline / 10, &mut sent).await.is_err() {
                    self.hurry();
                }
            }
            Ok(())
        });
        loop {
            let answered = outbox.answered.load(Ordering::Relaxed);
            match deadline::within(deadline, &mut done).await {
                Ok(()) if outbox.lost.load(Ordering::Relaxed) == lost => return Ok(()),
                Ok(()) => return Err(StoreError::new("a call failed, and may not have run")),
                Err(_) if outbox.answered.load(Ordering::Relaxed) != answered => {}
                Err(late) => return Err(late),
            }
        }
    }

    /// No request waits for a correction, so it is heard out if the store allows that.
    fn call(&self, charges: &[Charge], width: Width) -> Answer {
        let mut answer = Padded::apply(&*self.store, charges, width);
        if !self.hears_late_answers() {
            answer = answer.within(self.deadline());
        }
        let (this, charges) = (self.clone(), charges.to_vec());
        answer.then(move |result| {
            let result = result.and_then(|it| it.checked(&charges, width));
            match &result {
                Ok(verdict) if verdict.is_misplaced => return this.call(&charges, Width::All),
                Ok(_) => drop(this.outbox.answered.fetch_add(1, Ordering::Relaxed)),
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

    /// Sends the corrections of one key, in order. False if the store failed.
    ///
    /// A failure does not always say that nothing ran, so nothing is risked until a probe has been answered.
    async fn send_line(self, key: u64, probe: Charge) -> bool {
        let probe = self.store.apply(&[probe]).within(self.deadline());
        let mut is_up = probe.resolve().await.is_ok();
        let mut line = if is_up {
            self.outbox.take(key)
        } else {
            Line::new()
        };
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
        let (mut pause, mut at_once) = (SHORTEST_PAUSE, 1);
        loop {
            if at_once == 1 {
                let _ = timeout(pause, courier.outbox.wake.notified()).await;
            }
            let turns = courier.outbox.next_turns(at_once);
            if turns.is_empty() {
                break;
            }
            let send = |(key, probe)| courier.clone().send_line(key, probe);
            let mut calls: JoinSet<bool> = turns.into_iter().map(send).collect();
            let mut is_up = false;
            while let Some(result) = calls.join_next().await {
                is_up |= result.unwrap_or(false);
            }
            (pause, at_once) = match is_up {
                true => (SHORTEST_PAUSE, MOST_AT_ONCE.min(4 * at_once)),
                false => (LONGEST_PAUSE.min(2 * pause), 1),
            };
        }
        drop(self);
        // Something may have been queued since the last look.
        courier.start_sender();
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        self.0.outbox.resign();
    }
}
