//! The task that owns the connection to one server, and gathers concurrent requests into batches.

use std::{
    future::poll_fn,
    mem,
    pin::pin,
    sync::{Arc, Once},
    task::Poll,
    time::Duration,
};

use futures_util::{FutureExt, StreamExt, future::select, stream::FuturesUnordered};
use redis::{ConnectionAddr, aio::MultiplexedConnection};
use tokio::{
    runtime,
    sync::{Notify, mpsc},
    time::{Instant, sleep, timeout_at},
};

use super::{
    batch::{self, Fault, Job},
    script, sentinel,
    target::{Target, ask},
};
use crate::{Key, store::StoreError};

/// The most requests that may wait for the connection. Any more go to the failure policy.
const MAX_QUEUED: usize = 65_536;

/// The most requests in one batch. Redis serves no one else during a script call, so this bounds
/// that pause.
const MAX_BATCH: usize = 64;

/// While fewer batches than this are under way, a request is sent at once. Beyond it, requests wait
/// for one to end or for a batch to fill.
const EAGER_BATCHES: usize = 2;
const MAX_BATCHES: usize = 1_024;

/// The pause after a failed attempt to connect. It is well within the default deadline, so that a
/// flush can reach a Redis that has just come back.
const RECONNECT_AFTER: Duration = Duration::from_millis(50);

/// A connection that has been quiet this long is checked before use.
const QUIET: Duration = Duration::from_millis(20);

/// Keeps a load balancer or a NAT from forgetting an idle connection.
const PING_EVERY: Duration = Duration::from_secs(10);

/// What a store's nodes have in common.
pub(super) struct Context {
    pub(super) target: Target,
    pub(super) runtime: runtime::Handle,
    /// Notified of any sign that the Cluster has changed.
    pub(super) trouble: Notify,
    pub(super) foreign_warning: Once,
}

/// A handle to one server's task. The task ends once the handle is dropped and its requests are answered.
pub(super) struct Node {
    /// A hash of the address.
    pub(super) id: u64,
    /// With Sentinels, the host in this address is the master's name.
    pub(super) address: ConnectionAddr,
    jobs: mpsc::Sender<Job>,
}

impl Node {
    /// Starts to connect at once, so that the first request need not wait for that.
    pub(super) fn start(context: &Arc<Context>, address: ConnectionAddr) -> Arc<Self> {
        let (jobs, receiver) = mpsc::channel(MAX_QUEUED);
        let driver = Driver {
            context: context.clone(),
            address: address.clone(),
            jobs: receiver,
            waiting: Vec::new(),
        };
        context.runtime.spawn(driver.run());
        Arc::new(Self {
            id: Key::from(address.to_string()).fingerprint(),
            address,
            jobs,
        })
    }

    pub(super) fn send(&self, job: Job) {
        use mpsc::error::TrySendError::{Closed, Full};
        let (job, why) = match self.jobs.try_send(job) {
            Ok(()) => return,
            Err(Full(job)) => (job, "the queue of requests for Redis is full"),
            Err(Closed(job)) => (job, "the runtime that made the Redis store has stopped"),
        };
        batch::fail([job], &Fault::Failed(StoreError::not_applied(why)));
    }
}

struct Driver {
    context: Arc<Context>,
    address: ConnectionAddr,
    jobs: mpsc::Receiver<Job>,
    /// Taken from the queue, and not yet sent.
    waiting: Vec<Job>,
}

impl Driver {
    async fn run(mut self) {
        loop {
            let target = &self.context.target;
            let connected = if target.sentinels.is_empty() {
                let connection = target.open(&self.address).await;
                connection.map(|connection| (self.address.clone(), connection))
            } else {
                sentinel::connect(target).await
            };
            match connected {
                Ok((address, connection)) => self.serve(&address, connection).await,
                Err(error) => {
                    self.refuse_for_a_while(&Fault::Failed(error.applied(false)))
                        .await
                }
            }
            self.context.trouble.notify_one();
            // Connect again only when there is something to send.
            if self.waiting.is_empty()
                && self.jobs.recv_many(&mut self.waiting, MAX_BATCH).await == 0
            {
                return;
            }
        }
    }

    async fn refuse_for_a_while(&mut self, fault: &Fault) {
        let until = Instant::now() + RECONNECT_AFTER;
        loop {
            batch::fail(self.waiting.drain(..), fault);
            let more = timeout_at(until, self.jobs.recv_many(&mut self.waiting, MAX_BATCH)).await;
            if !matches!(more, Ok(1..)) || Instant::now() >= until {
                return;
            }
        }
    }

    /// Sends batches until the connection fails or must be replaced, or the `Node` has been dropped.
    async fn serve(&mut self, address: &ConnectionAddr, mut connection: MultiplexedConnection) {
        let Self {
            context,
            jobs,
            waiting,
            ..
        } = self;
        let silent = pin!(until_silent(connection.clone()));
        let replaced = pin!(sentinel::until_replaced(&context.target, address));
        let mut ended = select(silent, replaced);
        let mut batches = FuturesUnordered::new();
        let (mut is_closed, mut last_sent) = (false, Instant::now());

        poll_fn(|cx| {
            loop {
                while let Poll::Ready(Some(aftermath)) = batches.poll_next_unpin(cx) {
                    if context.is_spoilt_by(&aftermath) {
                        return Poll::Ready(());
                    }
                }
                while let room @ 1.. = MAX_BATCH.saturating_sub(waiting.len())
                    && !is_closed
                    && let Poll::Ready(received) = jobs.poll_recv_many(cx, waiting, room)
                {
                    is_closed = received == 0;
                }
                let is_due = batches.len() < EAGER_BATCHES || waiting.len() >= MAX_BATCH;
                if waiting.is_empty() || batches.len() >= MAX_BATCHES || !is_due {
                    break;
                }
                let now = Instant::now();
                if now - mem::replace(&mut last_sent, now) > QUIET && was_closed(&mut connection) {
                    return Poll::Ready(());
                }
                let batch = next_batch(waiting);
                if !batch.is_empty() {
                    batches.push(batch::exchange(connection.clone(), batch));
                }
            }
            if is_closed && batches.is_empty() {
                Poll::Ready(())
            } else {
                ended.poll_unpin(cx).map(drop)
            }
        })
        .await;
        // Batches that were already sent may still be answered, so keep polling them.
        tokio::spawn(batches.count());
    }
}

impl Context {
    fn is_spoilt_by(&self, aftermath: &batch::Aftermath) -> bool {
        if aftermath.met_foreign_value {
            self.foreign_warning.call_once(|| {
                tracing::warn!(
                    "a rate limit key in Redis held a foreign value, and has started afresh"
                );
            });
        }
        aftermath.is_spoilt
    }
}

/// Takes the next batch from `waiting`, leaving out requests whose callers have given up.
fn next_batch(waiting: &mut Vec<Job>) -> Vec<Job> {
    let mut steps = 0;
    let fitting = waiting.iter().take_while(|job| {
        steps += job.steps.len();
        steps <= script::MAX_STEPS
    });
    let count = fitting.count();
    let mut batch = Vec::with_capacity(count);
    batch.extend(waiting.drain(..count).filter(|job| !job.reply.is_closed()));
    batch
}

/// Whether the connection is already closed.
///
/// The client gives the same error for "closed before sending" and "closed after sending", and only
/// the first may be retried. A command on a closed connection fails at once, so sending a PING
/// without waiting for its reply detects the first case and adds no latency.
fn was_closed(connection: &mut MultiplexedConnection) -> bool {
    let ping = redis::cmd("PING");
    matches!(
        connection.send_packed_command(&ping).now_or_never(),
        Some(Err(_))
    )
}

async fn until_silent(mut connection: MultiplexedConnection) {
    loop {
        sleep(PING_EVERY).await;
        if ask(&mut connection, &redis::cmd("PING")).await.is_err() {
            return;
        }
    }
}
