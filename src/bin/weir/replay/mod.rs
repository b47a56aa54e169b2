//! Runs the requests in access logs through the rules, on a manual clock.
//!
//! ```text
//! input::Log ─▶ format ─▶ input::merge ─┬─▶ run::Engine ─┬─▶ report::Findings
//!   lines       records   in time order └─▶ run::Advice ─┘   text, JSON or HTML
//! ```

// Each module builds on those above it.
mod record;

mod format;
mod policy;
mod tally;
mod traffic;

mod input;
mod run;

mod report;

use std::{panic, path::PathBuf, sync::Arc, thread, time::Duration};

pub(crate) use self::{
    format::{Format, Named, Names},
    policy::Policy,
    report::{Findings, Page},
};
use self::{
    input::{Logs, Progress},
    run::{Advice, Engine, Outcomes, Requests, Run},
};
use crate::error::BoxError;

const TOO_MANY: &str =
    "too many clients are live at once to count them all; replay fewer hours, or shorter quotas";

pub(crate) struct Options {
    /// With `None`, each log's format is detected.
    pub(crate) format: Option<Format>,
    pub(crate) names: Names,
    /// How far out of order a line may be.
    pub(crate) window: Duration,
    pub(crate) show_keys: bool,
}

pub(crate) fn replay(
    policy: &Policy,
    paths: &[PathBuf],
    options: &Options,
) -> Result<Findings, BoxError> {
    let mut logs = Logs::survey(paths, options, policy)?;
    let rules = policy.rules(|input| logs.lack(input));
    let requests = Requests(logs.headers());
    let outcomes = Outcomes::new(policy, &rules, options.show_keys);
    let engine = Engine::new(policy, &rules, requests.clone(), outcomes)?;
    let advice = Advice::new(&rules, requests)?;

    let (outcomes, advice) = thread::scope(|scope| {
        let ((to_engine, outcomes), (to_advice, advice)) =
            (engine.start(scope), advice.start(scope));
        let mut progress = Progress::new();
        // A run that gives up drops its receiver, so the send fails and reading stops.
        let read = logs.merge(options.window, &mut progress, move |batch| {
            let batch = Arc::new(batch);
            to_engine.send(batch.clone()).is_ok() && to_advice.send(batch).is_ok()
        });
        let (outcomes, advice) = (outcomes.join(), advice.join());
        read?;
        match (outcomes, advice) {
            (Ok(outcomes), Ok(advice)) => outcomes.zip(advice).ok_or(TOO_MANY.to_owned()),
            (Err(why), _) | (_, Err(why)) => panic::resume_unwind(why),
        }
    })?;
    Ok(Findings::new(
        &logs,
        options.window,
        &rules,
        outcomes,
        advice,
    ))
}
