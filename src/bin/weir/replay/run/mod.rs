//! The two runs that every request goes through, each on a thread of its own.

mod advice;
mod engine;
mod evictions;
mod label;
mod outcomes;
mod request;

use std::{
    sync::{Arc, mpsc},
    thread::{Scope, ScopedJoinHandle},
};

pub(super) use self::{
    advice::{Advice, RuleAdvice},
    engine::Engine,
    outcomes::{Outcomes, RuleOutcomes},
    request::Requests,
};
use super::traffic::Batch;

/// How many batches a run may be behind the reader.
const BACKLOG: usize = 8;

pub(super) trait Run: Send {
    type Output: Send;

    /// `None` if too many clients are live at once.
    fn run(self, batches: impl Iterator<Item = Arc<Batch>>) -> Option<Self::Output>;

    /// The thread ends when the sender is dropped.
    fn start<'scope>(
        self,
        scope: &'scope Scope<'scope, '_>,
    ) -> (
        mpsc::SyncSender<Arc<Batch>>,
        ScopedJoinHandle<'scope, Option<Self::Output>>,
    )
    where
        Self: Sized + 'scope,
    {
        let (sender, batches) = mpsc::sync_channel(BACKLOG);
        (sender, scope.spawn(|| self.run(batches.into_iter())))
    }
}
