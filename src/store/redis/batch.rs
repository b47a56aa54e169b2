//! Several requests in one round trip: a script call for all, or for each key, and an answer for each request.

use std::time::Duration;

use redis::{Pipeline, ServerError, Value, aio::MultiplexedConnection};
use tokio::{sync::oneshot, time::timeout};

use super::{
    script::{Call, Form, Replies},
    step::{Encoded, Reach},
    target::CALL_TIMEOUT,
};
use crate::store::{StoreError, Verdict, failure::deadline};

/// The errors with which Redis turns away a whole call, or a script's first write.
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

/// A frozen Redis runs what it was sent when it thaws, so its answers are awaited for this long.
const LAST_CALL: Duration = Duration::from_secs(60);

/// One request, on its way to one server.
pub(super) struct Job {
    pub(super) steps: Vec<Encoded>,
    /// `None` if the server takes any keys in one call.
    pub(super) slot: Option<u16>,
    /// Set if it is being sent again. It then has a call to itself, so that no other request's keys
    /// can be the reason why it is turned back.
    pub(super) again: Option<Again>,
    pub(super) reply: oneshot::Sender<Result<Verdict, Fault>>,
}

#[derive(Clone, Copy)]
pub(super) struct Again {
    pub(super) form: Form,
    /// Whether the slot is still being moved to this server.
    pub(super) is_asking: bool,
}

/// Why a request has no verdict. With all but the first, Redis has said that it did not run.
#[derive(Clone, Debug)]
pub(super) enum Fault {
    /// It is not sent again here. The error says whether it may have run.
    Failed(StoreError),
    /// The server is now a replica, or the connection's credentials have run out.
    StaleConnection(StoreError),
    NoScript,
    Moved(Redirect),
    Ask(Redirect),
    /// Some of its keys have been migrated, and some have not.
    TryAgain,
    CrossSlot,
    LacksEdges(Reach),
}

/// An empty host means that of the server which said so.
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
        // A proxy's shards are not made of slots, so a slot's keys may lie apart.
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
            // Redis 6 puts the code of an error within a script in the message.
            let is_it =
                |code: &&str| error.code() == *code || details.contains(&format!("-{code} "));
            let cause = format!("Redis answered {} {details}", error.code());
            // Redis 7 has no code for a command that a script's user may not run.
            let lacks_rights = ["NOAUTH", "NOPERM"].iter().any(is_it)
                || details.contains("user executing the script");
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

/// Sends `jobs`. If Redis takes too long, the connection is spoilt, and a task waits on for their answers.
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
