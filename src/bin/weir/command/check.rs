//! `weir check`: say what a file does.

use std::{
    io::{self, Write},
    path::Path,
};

use crate::{error::BoxError, settings};

/// Describes a file. One written for the library alone is valid too.
pub(crate) fn check(path: &Path) -> Result<(), BoxError> {
    let (file, config) = settings::read(path)?;
    let route = match (file.listen, file.upstream) {
        (Some(listen), Some(upstream)) => {
            format!("Listens on {listen}, and forwards to {upstream}.")
        }
        _ => "`weir run` will also need `listen` and `upstream`, here or as flags.".to_owned(),
    };
    let mut out = io::stdout().lock();
    writeln!(out, "{route}")?;
    if let Some(admin) = file.admin {
        writeln!(out, "Serves /metrics and /healthz on {admin}.")?;
    }
    if file.admin_token.is_some() {
        writeln!(
            out,
            "Whoever has `admin_token` can see and reset a client's usage."
        )?;
    }
    if file.sidecar.proxy_protocol {
        writeln!(
            out,
            "A trusted proxy must open each connection with a PROXY header."
        )?;
    }
    if let Some(destination) = file.access_log {
        writeln!(out, "Logs each request to {destination}.")?;
    }
    if let Some(origins) = file.cors_origins {
        writeln!(
            out,
            "In a browser, pages from {origins} can read refusals and the limit headers."
        )?;
    }
    Ok(writeln!(out, "{config}")?)
}
