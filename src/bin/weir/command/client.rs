//! `weir usage` and `weir reset`: ask the running sidecar about one client.

use std::{
    io::{self, Write},
    time::Duration,
};

use bytes::Bytes;
use http::{
    Request, StatusCode, Version,
    header::{AUTHORIZATION, CONTENT_TYPE, HOST},
};
use http_body_util::{Either, Full};
use hyper_util::rt::TokioIo;
use jiff::SignedDuration;
use serde::Deserialize;
use serde_json::json;
use tower_weir::config::Source;

use crate::{
    admin::Action,
    body,
    cli::ClientArgs,
    error::BoxError,
    settings::{Address, Origin, Token},
    upstream::Dialer,
};

/// Long enough for a SQL store's deadline, several times over.
const TIMEOUT: Duration = Duration::from_secs(40);
const MAX_ANSWER: usize = 64 << 10;

/// The rest of the file is not read, so its other secrets need not be set.
#[derive(Deserialize)]
struct File {
    admin: Option<Address>,
    admin_token: Option<Token>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Answer {
    Problem { error: String },
    Found { quotas: Vec<Usage>, blocked: bool },
}

#[derive(Deserialize)]
struct Usage {
    quota: String,
    used: u64,
    remaining: u64,
    reset_after_seconds: f64,
}

pub(crate) async fn ask(action: Action, args: &ClientArgs) -> Result<(), BoxError> {
    let file: File = Source::read(&args.config)?.parse()?;
    let lacks = |field| {
        format!(
            "{} has no `{field}`; add one, and restart the sidecar",
            args.config.display()
        )
    };
    let admin = (args.admin.clone().or(file.admin)).ok_or_else(|| lacks("admin"))?;
    let token = file.admin_token.ok_or_else(|| lacks("admin_token"))?;
    let key = match &args.key[..] {
        [dash] if dash == "-" => io::stdin().lines().collect::<Result<_, _>>()?,
        values => values.to_vec(),
    };
    let request = Request::post(action.path())
        .header(HOST, "localhost")
        .header(AUTHORIZATION, token.authorization())
        .header(CONTENT_TYPE, "application/json")
        .body(json!({ "rule": args.rule, "key": key }).to_string().into())?;
    let answer = tokio::time::timeout(TIMEOUT, send(&admin, request)).await;
    let answer = answer.unwrap_or_else(|elapsed| Err(elapsed.into()));
    match answer.map_err(|error| format!("cannot ask the sidecar at {admin}: {error}"))? {
        Answer::Problem { error } => Err(error.into()),
        Answer::Found { quotas, blocked } => Ok(show(action, &quotas, blocked)?),
    }
}

async fn send(admin: &Address, request: Request<Full<Bytes>>) -> Result<Answer, BoxError> {
    let stream = Dialer::new(&Origin::of_listener(admin)?, TIMEOUT)?
        .dial(Version::HTTP_11)
        .await?;
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let (head, body) = sender.send_request(request).await?.into_parts();
    if head.status == StatusCode::NOT_FOUND {
        return Err("it is running without `admin_token`; reload it".into());
    }
    let bytes = body::read(Either::Left(body), MAX_ANSWER)
        .await
        .unwrap_or_default();
    Ok(serde_json::from_slice(&bytes)
        .map_err(|_| format!("its answer, {}, is not weir's", head.status))?)
}

fn show(action: Action, quotas: &[Usage], is_blocked: bool) -> io::Result<()> {
    let (mut out, time) = (io::stdout().lock(), |seconds: f64| {
        SignedDuration::from_secs(seconds.ceil() as i64)
    });
    if action == Action::Reset {
        writeln!(out, "Reset.")?;
    }
    if is_blocked {
        writeln!(out, "Blocked.")?;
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
