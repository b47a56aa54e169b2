//! The thread that owns the connection, and turns concurrent requests into shared transactions.
//!
//! It has a runtime of its own, so that SQLite blocks no one else, and so that a busy app cannot keep
//! rows locked that other servers are waiting for.

use std::{mem, sync::Arc, thread, time::Duration};

use tokio::{
    runtime,
    sync::{mpsc, oneshot},
    task::{self, LocalSet},
    time::{Instant, timeout, timeout_at},
};

use super::database::{Database, FailedCommit, Failure, PATIENCE, Row, RowId, patiently, too_slow};
use crate::{
    Error,
    store::{Charge, State, StoreError, Verdict, settle},
};

/// Requests that may wait for the connection. More go to the failure policy.
const MAX_QUEUED: usize = 65_536;

/// Requests in one transaction. Other servers wait for its rows, so this bounds that wait.
const MAX_BATCH: usize = 1_024;

/// A frozen database commits what it was sent when it thaws, so its answer is awaited for this long.
const LAST_CALL: Duration = Duration::from_secs(60);

/// With no requests, each pause is twice the last, so that an idle database can go to sleep.
const SWEEP_EVERY: Duration = Duration::from_secs(1);

/// More than a transaction usually adds, so that sweeping between transactions keeps up.
const SWEEP_ROWS: u32 = 4_096;

struct Job {
    charges: Vec<Charge>,
    reply: oneshot::Sender<Result<Verdict, StoreError>>,
}

impl Job {
    /// A request that has gone is not charged. A correction is made whether or not anyone waits.
    fn is_wanted(&self) -> bool {
        !self.reply.is_closed() || self.charges.iter().any(|it| it.step.corrects())
    }
}

/// The way in to the worker, which finishes what is queued and stops when the last of these is dropped.
#[derive(Clone)]
pub(super) struct Queue(mpsc::Sender<Job>);

impl Queue {
    pub(super) fn start<D: Database>(location: D::Location, name: Arc<str>) -> Result<Self, Error> {
        let (sender, jobs) = mpsc::channel(MAX_QUEUED);
        let work = move || {
            let worker = Worker::<D> {
                location,
                name,
                jobs,
                database: None,
                has_warned: false,
            };
            match runtime::Builder::new_current_thread().enable_all().build() {
                Ok(runtime) => LocalSet::new().block_on(&runtime, worker.run()),
                Err(error) => tracing::error!(%error, "the SQL store cannot start its runtime"),
            }
        };
        match thread::Builder::new().name("weir-sql".into()).spawn(work) {
            Ok(_) => Ok(Self(sender)),
            Err(error) => Err(Error::new(format!(
                "the SQL store cannot start its thread: {error}"
            ))),
        }
    }

    /// Queues the charges at once, so that those sent in order are settled in order.
    pub(super) fn send(
        &self,
        charges: &[Charge],
    ) -> impl Future<Output = Result<Verdict, StoreError>> + use<> {
        const STOPPED: &str = "the SQL store's thread has stopped";
        let (reply, answer) = oneshot::channel();
        let job = Job {
            charges: charges.to_vec(),
            reply,
        };
        let queued = self.0.try_send(job).map_err(|error| match error {
            mpsc::error::TrySendError::Full(_) => "the queue of requests for the database is full",
            mpsc::error::TrySendError::Closed(_) => STOPPED,
        });
        async move {
            queued.map_err(StoreError::not_applied)?;
            answer
                .await
                .unwrap_or_else(|_| Err(StoreError::new(STOPPED)))
        }
    }
}

struct Worker<D: Database> {
    location: D::Location,
    name: Arc<str>,
    jobs: mpsc::Receiver<Job>,
    database: Option<D>,
    has_warned: bool,
}

impl<D: Database> Worker<D> {
    async fn run(mut self) {
        let (mut batch, mut pause, mut swept) = (Vec::new(), SWEEP_EVERY, Instant::now());
        let mut is_swept = true;
        loop {
            let next_sweep = swept + if is_swept { pause } else { Duration::ZERO };
            match timeout_at(next_sweep, self.jobs.recv_many(&mut batch, MAX_BATCH)).await {
                Ok(0) => return,
                Ok(_) => {
                    self.serve(mem::take(&mut batch)).await;
                    pause = SWEEP_EVERY;
                }
                Err(_) if is_swept => pause *= 2,
                Err(_) => {}
            }
            if Instant::now() >= next_sweep {
                (is_swept, swept) = (self.sweep().await, Instant::now());
            }
        }
    }

    async fn serve(&mut self, mut batch: Vec<Job>) {
        batch.retain(Job::is_wanted);
        let (mut database, rows, verdicts) = match self.prepare(&batch).await {
            Ok(prepared) => prepared,
            Err(why) => return self.fail_queued(batch, &why),
        };
        let name = self.name.clone();
        let mut commit = Box::pin(async move {
            let result = database.commit(&rows).await;
            let failure = |it: &FailedCommit| {
                failure(&name, &it.why).applied(it.may_have_run && !rows.is_empty())
            };
            let error = result.as_ref().err().map(failure);
            for (job, verdict) in batch.into_iter().zip(verdicts) {
                drop(job.reply.send(error.clone().map_or(Ok(verdict), Err)));
            }
            result.map(|()| database)
        });
        match timeout(PATIENCE, &mut commit).await {
            Ok(Ok(database)) => self.database = Some(database),
            Ok(Err(failed)) => self.fail_queued(Vec::new(), &failed.why),
            Err(_) => {
                task::spawn_local(timeout(LAST_CALL, commit));
                self.fail_queued(Vec::new(), &too_slow(PATIENCE));
            }
        }
    }

    /// Fails `unsent`, and those that queued meanwhile, which would each wait as long for the same failure.
    fn fail_queued(&mut self, unsent: Vec<Job>, why: &Failure) {
        let (error, queued) = (failure(&self.name, why), self.jobs.len());
        let later = std::iter::from_fn(|| self.jobs.try_recv().ok()).take(queued);
        for job in unsent.into_iter().chain(later) {
            drop(job.reply.send(Err(error.clone())));
        }
    }

    /// Decides `batch` in a transaction that is left to be committed with the rows that have changed.
    async fn prepare(&mut self, batch: &[Job]) -> Result<(D, Vec<Row>, Vec<Verdict>), Failure> {
        let id = |charge: &Charge| RowId {
            digest: charge.key.digest(),
            counter: charge.counter(),
        };
        let asked: Vec<RowId> = batch.iter().flat_map(|job| &job.charges).map(id).collect();
        let mut ids = asked.clone();
        ids.sort_unstable();
        ids.dedup();

        let (database, now, stored) = self.begin(&ids).await?;
        let mut states: Vec<State> = stored.iter().map(|it| self.decode(it.as_deref())).collect();
        let mut rows = asked.iter().filter_map(|id| ids.binary_search(id).ok());
        let settle_job = |job: &Job| {
            let rows: Vec<usize> = rows.by_ref().take(job.charges.len()).collect();
            let mut own: Vec<State> = rows
                .iter()
                .map(|&row| mem::take(&mut states[row]))
                .collect();
            let verdict = settle(&job.charges, &mut own, now);
            rows.into_iter()
                .zip(own)
                .for_each(|(row, state)| states[row] = state);
            verdict
        };
        let verdicts = batch.iter().map(settle_job).collect();

        let mut rows = Vec::with_capacity(ids.len());
        for ((id, state), stored) in ids.into_iter().zip(&states).zip(&stored) {
            let (bytes, expires_at) = (state.to_bytes(), state.expires_at());
            let is_live = expires_at > now;
            let is_changed = stored
                .as_ref()
                .map_or(is_live, |it| has_changed(it, state, &bytes));
            let row = Row {
                id,
                state: bytes,
                expires_at: rounded_up(expires_at, now),
            };
            rows.push((row, is_changed, is_live));
        }
        // Siblings expire together, so when one changes all are written.
        for siblings in rows.chunk_by_mut(|a, b| a.0.id.is_sibling_of(&b.0.id)) {
            if siblings.iter().any(|&(_, is_changed, _)| is_changed) {
                (siblings.iter_mut()).for_each(|(_, is_changed, is_live)| *is_changed |= *is_live);
            }
        }
        let rows = rows
            .into_iter()
            .filter_map(|(row, is_changed, _)| is_changed.then_some(row));
        Ok((database, rows.collect(), verdicts))
    }

    /// A kept connection may have been closed since its last use. Nothing is charged by beginning, so
    /// that is safe to do again on a new one.
    async fn begin(
        &mut self,
        ids: &[RowId],
    ) -> Result<(D, Duration, Vec<Option<Vec<u8>>>), Failure> {
        let mut kept = self.database.take();
        loop {
            let (is_kept, mut database) = match kept.take() {
                Some(database) => (true, database),
                None => (false, D::open(&self.location).await?),
            };
            match patiently(database.begin(ids)).await {
                Ok((now, stored)) => return Ok((database, Duration::from_micros(now), stored)),
                Err(_) if is_kept && database.is_closed() => {}
                Err(why) => return Err(why),
            }
        }
    }

    fn decode(&mut self, stored: Option<&[u8]>) -> State {
        stored
            .map_or(Ok(State::default()), State::from_bytes)
            .unwrap_or_else(|_| {
                if !mem::replace(&mut self.has_warned, true) {
                    tracing::warn!("a rate limit row held a foreign value, and has started afresh");
                }
                State::default()
            })
    }

    /// False if more rows are waiting to be deleted.
    async fn sweep(&mut self) -> bool {
        let Some(mut database) = self.database.take() else {
            return true;
        };
        // The next request reports a failure, if it lasts.
        let Ok(deleted) = patiently(database.sweep(SWEEP_ROWS)).await else {
            return true;
        };
        self.database = Some(database);
        deleted < SWEEP_ROWS.into()
    }
}

/// An expiry in microseconds, later by up to a second or half of the time that is left. So it seldom
/// changes for a busy key, and Postgres can then write the row without touching its indexes.
fn rounded_up(expires_at: Duration, now: Duration) -> i64 {
    let quarter = expires_at.saturating_sub(now).as_micros() / 4;
    let step = quarter.max(1 << 19).next_power_of_two();
    (expires_at.as_micros().next_multiple_of(step).try_into()).unwrap_or(i64::MAX)
}

/// For a transaction that was not committed.
fn failure(name: &str, Failure { why, is_mistake }: &Failure) -> StoreError {
    StoreError::not_applied(format!("cannot use {name}: {why}")).by_mistake(*is_mistake)
}

/// Whether a counter differs from what `stored` would have become by itself, as after a refusal it does not.
fn has_changed(stored: &[u8], state: &State, bytes: &[u8]) -> bool {
    let only_aged = |mut old: State| {
        let is_older = old.seen <= state.seen;
        old.advance(state.seen);
        is_older && old == *state
    };
    stored != bytes
        && !(state.quota.algorithm.keeps_entries()
            && State::from_bytes(stored).is_ok_and(only_aged))
}
