//! `weir health`: a health check for containers that have no curl.

use std::{
    io::{self, Write},
    time::Duration,
};

use http::{Request, StatusCode, header::HOST};
use http_body_util::Full;
use serde::Deserialize;
use tower_weir::config::Source;

use super::remote;
use crate::{cli::AdminArgs, error::BoxError, settings::Address};

const TIMEOUT: Duration = Duration::from_secs(3);

/// The rest of the configuration file is not read, so the variables for its secrets need not be set.
#[derive(Deserialize)]
struct File {
    admin: Option<Address>,
}

pub(crate) async fn health(args: &AdminArgs) -> Result<(), BoxError> {
    let admin = match &args.admin {
        Some(admin) => admin.clone(),
        None => Source::read(&args.config)?.parse::<File>()?.admin.ok_or_else(|| {
            format!("{} has no `admin`; add one, such as admin = \"127.0.0.1:9090\", or give --admin", args.config.display())
        })?,
    };
    let request = Request::get("/healthz")
        .header(HOST, "localhost")
        .body(Full::default())?;
    match remote::send(&admin, request, TIMEOUT).await? {
        (StatusCode::OK, body) if body == "ok\n" => Ok(writeln!(io::stdout(), "Healthy.")?),
        (StatusCode::SERVICE_UNAVAILABLE, _) => Err("the sidecar is stopping".into()),
        (status, _) => Err(format!("the answer from {admin}, {status}, is not weir's").into()),
    }
}
