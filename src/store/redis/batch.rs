//! Sending several requests in one round trip. They share one script call, or one call for each
//! key, and each request gets its own answer.

use std::time::Duration;

use redis::{Pipeline, ServerError, Value, aio::MultiplexedConnection};
use tokio::{sync::oneshot, time::timeout};

use super::{
    script::{Call, Form, Replies},
    step::{Encoded, Reach},
    target::CALL_TIMEOUT,
};
use crate::store::{StoreError, Verdict, failure::deadline};

/// The error codes with which Redis rejects a whole call or a script's first write, so that nothing
/// has changed.
const BEFORE_ANY_WRITE: [&str; 10] = [
    "BUSY",
    "CLUSTERDOWN",
    "LOADING",
    "MASTERDOWN",
    "MISCONF",
    "NOAUTH",
    "NOPERM",
    "NOREPLICAS",
    "OOM",
    "READONLY",
];

/// A frozen Redis runs the commands that it was sent once it resumes, so its answers are awaited
/// for this long.
const LAST_CALL: Duration = Duration::from_secs(60);

/// One request, on its way to one server.
pub(super) struct Job {
    pub(super) steps: Vec<Encoded>,
    /// The Cluster slot of the request's key, or `None` if the server accepts any keys in one call.
    pub(super) slot: Option<u16>,
    /// Set if the request is being retried. It then gets a script call to itself, so that another
    /// request's keys cannot cause it to be rejected again.
    pub(super) again: Option<Again>,
    pub(super) reply: oneshot::Sender<Result<Verdict, Fault>>,
}

#[derive(Clone, Copy)]
pub(super) struct Again {
    pub(super) form: Form,
    /// Whether to send `ASKING` first, because the slot is still being migrated to this server.
    pub(super) is_asking: bool,
}

/// Why a request has no verdict. For every variant but `Failed`, Redis has said that the request
/// did not run.
#[derive(Clone, Debug)]
pub(super) enum Fault {
    /// The router does not retry this. The error says whether the request may have run.
    Failed(StoreError),
    /// The server is now a replica, or the connection's credentials have expired.
    StaleConnection(StoreError),
    NoScript,
    Moved(Redirect),
    Ask(Redirect),
    /// Some of the request's keys have been migrated, and some have not.
    TryAgain,
    CrossSlot,
    LacksEdges(Reach),
}

/// The target of a redirect. An empty host means the host of the server that sent the redirect.
#[derive(Clone, Debug)]
pub(super) struct Redirect {
    pub(super) host: String,
    pub(super) port: u16,
}

/// What a round trip says about the connection.
#[derive(Default)]
pub(super) struct Aftermath {
    pub(super) is_spoilt: bool,
    pub(super) met_foreign_value: bool,
}

impl Job {
    fn shares_call_with(&self, other: &Self) -> bool {
        // A proxy does not shard by Cluster slot, so two keys in one slot may be on different
        // shards. Compare the keys themselves.
        let key = |job: &Self| job.slot.and(job.steps.first()).map(|it| it.step.group);
        key(self) == key(other) && self.again.or(other.again).is_none()
    }

    fn is_asking(&self) -> bool {
        self.again.is_some_and(|again| again.is_asking)
    }
}

impl Fault {
    fn of(error: &ServerError) -> Self {
        let details = error.details().unwrap_or_default();
        let redirect = || {
            let (host, port) = details.split_once(' ')?.1.rsplit_once(':')?;
            Some(Redirect {
                host: host.to_owned(),
                port: port.parse().ok()?,
            })
        };
        let error_of = || {
            // For an error inside a script, Redis 6 puts the code in the message.
            let is_it =
                |code: &&str| error.code() == *code || details.contains(&format!("-{code} "));
            let cause = format!("Redis answered {} {details}", error.code());
            // No error code says that a script ran a command that its user may not run. The first text
            // is that of Redis 7.0, and the second that of later servers.
            let lacks_rights = ["NOAUTH", "NOPERM"].iter().any(is_it)
                || details.contains("user executing the script")
                || details.contains("ACL failure in script");
            (StoreError::new(cause).applied(!BEFORE_ANY_WRITE.iter().any(is_it)))
                .by_mistake(lacks_rights)
        };
        let fault = match error.code() {
            "NOSCRIPT" => Some(Self::NoScript),
            "MOVED" => redirect().map(Self::Moved),
            "ASK" => redirect().map(Self::Ask),
            "TRYAGAIN" => Some(Self::TryAgain),
            "CROSSSLOT" => Some(Self::CrossSlot),
            "READONLY" | "NOAUTH" => Some(Self::StaleConnection(error_of())),
            // Some proxies, and scripts on Redis 6, put the code in the message.
            "ERR" if details.starts_with("CROSSSLOT") => Some(Self::CrossSlot),
            "ERR" if details.contains("-READONLY") => Some(Self::StaleConnection(error_of())),
            _ => None,
        };
        fault.unwrap_or_else(|| Self::Failed(error_of()))
    }
}

/// Sends `jobs` and answers each one. If Redis takes too long, the connection is marked as spoilt,
/// and a background task keeps waiting for the answers.
pub(super) async fn exchange(connection: MultiplexedConnection, jobs: Vec<Job>) -> Aftermath {
    let mut answered = Box::pin(send_and_answer(connection, jobs));
    let timely = deadline::answer_within(CALL_TIMEOUT, &mut answered).await;
    timely.unwrap_or_else(|_| {
        tokio::spawn(timeout(LAST_CALL, answered));
        Aftermath {
            is_spoilt: true,
            met_foreign_value: false,
        }
    })
}

async fn send_and_answer(mut connection: MultiplexedConnection, mut jobs: Vec<Job>) -> Aftermath {
    // The sort is stable, so the requests of one key stay in order.
    jobs.sort_by_key(|job| job.slot);
    let (mut pipeline, mut calls) = (Pipeline::new(), Vec::new());
    for jobs in jobs.chunk_by(Job::shares_call_with) {
        if jobs[0].is_asking() {
            pipeline.cmd("ASKING");
        }
        let call = Call::new(jobs.iter().map(|job| &job.steps[..]));
        pipeline.add_command(call.command(jobs[0].again.map_or(Form::Hash, |again| again.form)));
        calls.push((call, jobs));
    }
    let replies = connection.send_packed_commands(&pipeline, 0, pipeline.len());
    let replies = replies.await.map_err(StoreError::new);
    let mut aftermath = Aftermath {
        is_spoilt: replies.is_err(),
        met_foreign_value: false,
    };
    let (mut replies, mut answers) = (replies.map(Vec::into_iter), Vec::with_capacity(jobs.len()));
    for (call, jobs) in calls {
        let replies = replies
            .as_mut()
            .map_err(|error| Fault::Failed(error.clone()));
        match replies.and_then(|replies| read(&call, jobs[0].is_asking(), replies)) {
            Ok(Replies { verdicts, foreign }) => {
                aftermath.met_foreign_value |= foreign > 0;
                answers.extend(verdicts.into_iter().map(|it| it.map_err(Fault::LacksEdges)));
            }
            Err(fault) => {
                aftermath.is_spoilt |= matches!(fault, Fault::StaleConnection(_));
                answers.extend(jobs.iter().map(|_| Err(fault.clone())));
            }
        }
    }
    for (job, answer) in jobs.into_iter().zip(answers) {
        drop(job.reply.send(answer));
    }
    aftermath
}

fn read(
    call: &Call<'_>,
    is_asking: bool,
    replies: &mut impl Iterator<Item = Value>,
) -> Result<Replies, Fault> {
    match (is_asking.then(|| replies.next()).flatten(), replies.next()) {
        (_, Some(Value::BulkString(reply))) => call.read(&reply).map_err(Fault::Failed),
        (Some(Value::ServerError(error)), _) | (_, Some(Value::ServerError(error))) => {
            Err(Fault::of(&error))
        }
        _ => Err(Fault::Failed(StoreError::new(
            "the script's reply is not a string",
        ))),
    }
}

pub(super) fn fail(jobs: impl IntoIterator<Item = Job>, fault: &Fault) {
    for job in jobs {
        drop(job.reply.send(Err(fault.clone())));
    }
}
