//! `weir usage`, `weir reset` and `weir block`: ask the running sidecar about one client.

use std::io::{self, Write};

use jiff::SignedDuration;
use serde::Deserialize;
use serde_json::json;

use super::remote::Remote;
use crate::{admin::Action, cli::ClientArgs, error::BoxError};

#[derive(Deserialize)]
struct Answer {
    quotas: Vec<Usage>,
    blocked: bool,
    blocked_for_seconds: Option<f64>,
}

#[derive(Deserialize)]
struct Usage {
    quota: String,
    used: u64,
    remaining: u64,
    reset_after_seconds: f64,
}

/// `time` is how long a block lasts.
pub(crate) async fn ask(
    action: Action,
    args: &ClientArgs,
    time: Option<&str>,
) -> Result<(), BoxError> {
    let remote = Remote::new(&args.sidecar)?;
    let key = match &args.key[..] {
        [dash] if dash == "-" => io::stdin().lines().collect::<Result<_, _>>()?,
        values => values.to_vec(),
    };
    let mut question = json!({ "rule": args.rule, "key": key });
    if let Some(time) = time {
        question["for"] = time.into();
    }
    if let Some(field) = &args.by {
        question["by"] = (**field).into();
    }
    Ok(show(
        action,
        &remote.ask(action.path(), Some(question)).await?,
    )?)
}

fn show(action: Action, answer: &Answer) -> io::Result<()> {
    let quotas = &answer.quotas;
    let (mut out, time) = (io::stdout().lock(), |seconds: f64| {
        SignedDuration::from_secs(seconds.ceil() as i64)
    });
    if action == Action::Reset {
        writeln!(out, "Reset.")?;
    }
    match answer.blocked_for_seconds {
        Some(left) => writeln!(
            out,
            "Blocked. An operator's block ends in {:#}.",
            time(left)
        )?,
        None if answer.blocked => writeln!(out, "Blocked.")?,
        None if action == Action::Block => writeln!(out, "Not blocked.")?,
        None => {}
    }
    if quotas.is_empty() {
        writeln!(out, "Unlimited.")?;
    }
    for Usage {
        quota,
        used,
        remaining,
        reset_after_seconds: reset,
    } in quotas
    {
        write!(out, "{quota}: {used} used, {remaining} remaining")?;
        match *reset > 0.0 {
            true => writeln!(out, ", resets in {:#}.", time(*reset))?,
            false => writeln!(out, ".")?,
        }
    }
    Ok(())
}
