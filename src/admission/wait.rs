//! Waiting for a remote store, or for a slot.

use std::pin::Pin;

use super::{Admission, Deciding, decide::Wait};
use crate::{
    algorithm::Take,
    http::rejection::Detail,
    store::{Action, Outcome},
};

/// Gives the slot back if the request is dropped while it waits.
struct Waiter {
    admission: Admission<'static>,
    next: Option<Wait>,
}

impl Drop for Waiter {
    fn drop(&mut self) {
        if let Some(Wait::Slot(booking)) = &mut self.next {
            self.admission.with_booked(|booked| booking.abandon(booked));
        }
    }
}

impl<const INLINE: usize> Admission<'_, INLINE> {
    /// Carries on from `wait` in a future, which takes over everything that this holds.
    pub(super) fn wait(&mut self, wait: Wait, detail: Detail) -> Deciding {
        let mut waiter = Waiter {
            admission: self.take_owned(),
            next: Some(wait),
        };
        Box::pin(async move {
            let Waiter { admission, next } = &mut waiter;
            let mut has_queued = false;
            while let Some(wait) = next {
                *next = match wait {
                    Wait::Store(answer) => {
                        let answer = answer.await;
                        admission.read_answer(answer)?
                    }
                    Wait::Slot(booking) => {
                        booking.wait(&admission.backend).await;
                        has_queued = true;
                        if admission.obeys_pauses() && admission.is_paused().await {
                            admission.cancel();
                            admission.shorten_wait();
                            admission.ask_store()?
                        } else {
                            None
                        }
                    }
                };
            }
            // It gave up its permits when it joined the queue.
            if has_queued {
                admission.enter_caps().inspect_err(|_| admission.cancel())?;
            }
            Ok(admission.admit(detail, has_queued))
        })
    }

    fn obeys_pauses(&self) -> bool {
        (self.claims.iter()).any(|claim| claim.limit.max_pause > 0)
    }

    /// Whether a provider has asked for a pause that covers the slot which has come. It is boxed to
    /// keep the verdict, which is large, out of every waiter's size.
    fn is_paused(&self) -> Pin<Box<impl Future<Output = bool> + use<INLINE>>> {
        let mut looks = self.charges();
        for look in &mut looks {
            look.step.action = Action::Take(Take::default());
        }
        let answer = self.backend.decide(&looks);
        Box::pin(async {
            let verdict = answer.resolve().await;
            verdict.is_ok_and(|verdict| verdict.outcomes.iter().any(|outcome| outcome.blocked))
        })
    }

    /// Gives back the charges of an admitted request that will not run.
    fn cancel(&self) {
        self.with_booked(|booked| booked.cancel());
    }

    /// Takes the time that has been waited off the time that may be.
    fn shorten_wait(&mut self) {
        let waited = self.outcomes.iter().map(Outcome::delay).max().unwrap_or(0);
        for step in &mut self.steps[..self.outcomes.len()] {
            if let Action::Take(Take {
                max_wait: left @ 1..,
                ..
            }) = &mut step.action
            {
                // Not 0, which would make a shaper a policer.
                *left = left.saturating_sub(waited).max(1);
            }
        }
    }
}
