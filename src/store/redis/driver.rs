//! The task that owns the connection, and turns concurrent requests into shared script calls.

use std::{
    collections::HashMap,
    future::poll_fn,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    task::Poll,
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::{
    sync::{mpsc, oneshot},
    time::Instant,
};

use super::{
    link::Link,
    script::{self, Encoded, Reach},
    skew::Skew,
    target::Target,
};
use crate::{
    quota::Algorithm,
    store::{Charge, StoreError, Verdict, failure::deadline},
};

/// Requests that may wait for the connection. More go to the failure policy.
const MAX_QUEUED: usize = 65_536;

/// Requests in one script call. Redis serves no one else meanwhile, so this bounds that pause.
const MAX_BATCH: usize = 64;

/// While fewer calls than this are under way, a request is sent at once. Beyond it, requests wait
/// for one to end or for a batch to fill.
const EAGER_CALLS: usize = 2;
const MAX_CALLS: usize = 1_024;

/// A connection that takes this long to answer is given up.
const CALL_TIMEOUT: Duration = Duration::from_secs(3);
const RECONNECT_AFTER: Duration = Duration::from_millis(100);

/// A connection that has been quiet this long is checked before use.
const QUIET: Duration = Duration::from_millis(20);

struct Job {
    steps: Vec<Encoded>,
    /// What the steps were made from, if any lists a calendar's edges. They are made again, once, if
    /// the edges fall short.
    dated: Option<Vec<Charge>>,
    reply: oneshot::Sender<Result<Verdict, StoreError>>,
}

/// The way in to the driver, which stops when the last of these is dropped.
pub(super) struct Queue {
    jobs: mpsc::Sender<Job>,
    single: Arc<AtomicBool>,
    skew: Arc<Skew>,
}

impl Queue {
    /// Starts the driver, on `link` if there is one already.
    pub(super) fn start(target: Target, link: Option<Link>) -> Self {
        let (jobs, receiver) = mpsc::channel(MAX_QUEUED);
        let single = Arc::new(AtomicBool::new(
            link.as_ref().is_some_and(|link| !link.is_cluster()),
        ));
        let skew = Arc::<Skew>::default();
        tokio::spawn(
            Driver {
                target,
                jobs: receiver,
                waiting: Vec::new(),
                single: single.clone(),
                skew: skew.clone(),
                warned: false,
            }
            .run(link),
        );
        Self { jobs, single, skew }
    }

    /// Whether one call can hold different keys. Until Redis has been reached, that is not known.
    pub(super) fn spans_keys(&self) -> bool {
        // Relaxed: a stale value costs one request its atomicity or sends it to the failure policy.
        self.single.load(Ordering::Relaxed)
    }

    /// Queues the steps at once, so that steps sent in order are run in order.
    pub(super) fn send(
        &self,
        charges: &[Charge],
    ) -> impl Future<Output = Result<Verdict, StoreError>> + use<> {
        let (reply, answer) = oneshot::channel();
        let steps = Encoded::all(charges, || Reach::at(self.skew.now()));
        let is_dated = |charge: &Charge| charge.step.quota.algorithm == Algorithm::CalendarWindow;
        let dated = charges.iter().any(is_dated).then(|| charges.to_vec());
        let queued = match steps.len() {
            ..=script::MAX_STEPS => self
                .jobs
                .try_send(Job {
                    steps,
                    dated,
                    reply,
                })
                .map_err(|error| match error {
                    mpsc::error::TrySendError::Full(_) => "the queue of requests for Redis is full",
                    mpsc::error::TrySendError::Closed(_) => {
                        "the runtime that made the Redis store has stopped"
                    }
                }),
            _ => Err("a request is under more than 4,096 quotas"),
        };
        async move {
            queued.map_err(StoreError::new)?;
            answer
                .await
                .unwrap_or_else(|_| Err(StoreError::new("the connection to Redis was lost")))
        }
    }
}

/// Connects, and runs the script on nothing to prove that it is allowed.
pub(super) async fn connect(target: &Target) -> Result<Link, StoreError> {
    let attempt = async {
        let mut link = target.connect().await.map_err(StoreError::new)?;
        link.call(&[]).await.map_err(StoreError::new)?;
        Ok(link)
    };
    let link = deadline::within(CALL_TIMEOUT, pin!(attempt)).await;
    link.map_err(|error| StoreError::new(format!("cannot use Redis at {target}: {error}")))
}

struct Driver {
    target: Target,
    jobs: mpsc::Receiver<Job>,
    /// Taken from the queue, and not yet sent.
    waiting: Vec<Job>,
    single: Arc<AtomicBool>,
    skew: Arc<Skew>,
    warned: bool,
}

/// What a finished call tells the driver.
#[derive(Default)]
struct Aftermath {
    spoilt: bool,
    foreign: bool,
}

impl Driver {
    async fn run(mut self, mut link: Option<Link>) {
        loop {
            let link = match link.take() {
                Some(link) => Ok(link),
                None => connect(&self.target).await,
            };
            match link {
                Ok(link) => self.serve(link).await,
                Err(error) => self.refuse_for_a_while(&error).await,
            }
            // Connect again only when there is something to send.
            if self.waiting.is_empty()
                && self.jobs.recv_many(&mut self.waiting, MAX_BATCH).await == 0
            {
                return;
            }
        }
    }

    async fn refuse_for_a_while(&mut self, error: &StoreError) {
        let until = Instant::now() + RECONNECT_AFTER;
        loop {
            self.waiting
                .drain(..)
                .for_each(|job| drop(job.reply.send(Err(error.clone()))));
            let more =
                tokio::time::timeout_at(until, self.jobs.recv_many(&mut self.waiting, MAX_BATCH))
                    .await;
            if !matches!(more, Ok(1..)) || Instant::now() >= until {
                return;
            }
        }
    }

    /// Sends batches until the connection is no good, or no one is left to send any.
    async fn serve(&mut self, mut link: Link) {
        let Self {
            target,
            jobs,
            waiting,
            single,
            skew,
            warned,
        } = self;
        // Relaxed: see `spans_keys`.
        single.store(!link.is_cluster(), Ordering::Relaxed);
        let watched = link.clone();
        let mut replaced = pin!(target.outlive(&watched));
        let mut calls = FuturesUnordered::new();
        let (mut closed, mut last_sent) = (false, Instant::now());

        poll_fn(|cx| {
            loop {
                while let Poll::Ready(Some(Aftermath { spoilt, foreign })) =
                    calls.poll_next_unpin(cx)
                {
                    if foreign && !std::mem::replace(warned, true) {
                        tracing::warn!(
                            "a rate limit key in Redis held a foreign value, and has started afresh"
                        );
                    }
                    if spoilt {
                        return Poll::Ready(());
                    }
                }
                while let room @ 1.. = MAX_BATCH.saturating_sub(waiting.len())
                    && !closed
                    && let Poll::Ready(received) = jobs.poll_recv_many(cx, waiting, room)
                {
                    closed = received == 0;
                }
                // On Cluster a slow node's calls must not hold up those for the others.
                let eager = calls.len() < EAGER_CALLS || link.is_cluster();
                if waiting.is_empty()
                    || calls.len() >= MAX_CALLS
                    || !(eager || waiting.len() >= MAX_BATCH)
                {
                    break;
                }
                let now = Instant::now();
                if now - std::mem::replace(&mut last_sent, now) > QUIET && link.is_closed() {
                    return Poll::Ready(());
                }
                calls.extend(
                    batches(waiting, link.is_cluster())
                        .into_iter()
                        .map(|batch| call(link.clone(), batch, skew)),
                );
            }
            if closed && calls.is_empty() {
                Poll::Ready(())
            } else {
                replaced.as_mut().poll(cx)
            }
        })
        .await;
    }
}

/// Takes the next batch or, on Cluster, one for each key. Requests that gave up are left out.
fn batches(waiting: &mut Vec<Job>, by_key: bool) -> Vec<Vec<Job>> {
    let mut steps = 0;
    let fitting = waiting.iter().take_while(|job| {
        steps += job.steps.len();
        steps <= script::MAX_STEPS
    });
    let count = fitting.count();
    let jobs = waiting.drain(..count).filter(|job| !job.reply.is_closed());
    if !by_key {
        return Some(jobs.collect::<Vec<_>>())
            .filter(|batch| !batch.is_empty())
            .into_iter()
            .collect();
    }
    let mut by_tag = HashMap::<_, Vec<Job>>::new();
    for job in jobs {
        by_tag
            .entry(job.steps.first().map(|step| step.tag().to_vec()))
            .or_default()
            .push(job);
    }
    by_tag.into_values().collect()
}

async fn call(mut link: Link, batch: Vec<Job>, skew: &Skew) -> Aftermath {
    let (first, again) = call_once(&mut link, batch, skew).await;
    if again.is_empty() {
        return first;
    }
    let (second, _) = call_once(&mut link, again, skew).await;
    Aftermath {
        spoilt: second.spoilt,
        foreign: first.foreign || second.foreign,
    }
}

/// Also returns the jobs that did not run, and have been made again.
async fn call_once(link: &mut Link, batch: Vec<Job>, skew: &Skew) -> (Aftermath, Vec<Job>) {
    let steps: Vec<&Encoded> = batch.iter().flat_map(|job| &job.steps).collect();
    let mut aftermath = Aftermath::default();
    let reply = deadline::within(CALL_TIMEOUT, pin!(async { Ok(link.call(&steps).await) })).await;
    let replies = match reply {
        Ok(Ok(reply)) => script::parse(batch.iter().map(|job| &job.steps[..]), &reply),
        Ok(Err(error)) => {
            aftermath.spoilt = link.is_spoilt_by(&error);
            Err(StoreError::new(error))
        }
        // On Cluster too: a node that hangs gives its client no reason to look for the new master.
        Err(timeout) => {
            aftermath.spoilt = true;
            Err(timeout)
        }
    };
    aftermath.foreign = replies.as_ref().is_ok_and(|replies| replies.foreign > 0);
    let (mut verdicts, mut again) = (replies.map(|it| it.verdicts.into_iter()), Vec::new());
    for mut job in batch {
        let result = match (verdicts.as_mut().map(Iterator::next), job.dated.take()) {
            (Ok(Some(Ok(verdict))), _) => Ok(verdict),
            (Ok(Some(Err(reach))), Some(charges)) => {
                skew.learn(reach.now);
                job.steps = Encoded::all(&charges, || reach);
                again.push(job);
                continue;
            }
            (Ok(_), _) => Err(StoreError::new(
                "a calendar's edges twice fell short of Redis's clock",
            )),
            (Err(error), _) => Err(error.clone()),
        };
        drop(job.reply.send(result));
    }
    (aftermath, again)
}

#[cfg(all(test, feature = "calendar"))]
mod tests {
    use super::{
        super::{parity::server::Redis, target::parse_url},
        *,
    };
    use crate::{
        Key, Quota,
        algorithm::Take,
        store::{Action, RuleId},
        time::DAY,
    };

    #[tokio::test]
    async fn a_month_ends_by_redis_clock_however_wrong_this_one_is() {
        let redis = Redis::start();
        let target = Target {
            server: parse_url(&redis.url()).unwrap(),
            cluster_nodes: Vec::new(),
            sentinels: Vec::new(),
            #[cfg(feature = "redis-tls")]
            certificates: None,
        };
        let (queue, month) = (Queue::start(target, None), Quota::per_month(9));
        let take = Action::Take(Take {
            cost: 1,
            ..Take::default()
        });
        let charges = [Charge::new(
            &RuleId::new("", "a"),
            Key::global(),
            0,
            month,
            take,
        )];
        let now = queue.skew.now();
        for (wrong, remaining) in [(now - 900 * DAY, 8), (now + 900 * DAY, 7)] {
            queue.skew.learn(wrong);
            let outcome = queue.send(&charges).await.unwrap().outcomes[0];
            assert_eq!(Some(outcome.whole_at), month.window_end(outcome.now));
            assert_eq!(outcome.remaining, remaining);
            assert!(queue.skew.now().abs_diff(now) < DAY);
        }
    }
}
