//! `weir check`: say what a file does.

use std::{
    io::{self, Write},
    path::Path,
};

use tower_weir::__sidecar::{Input, needs};

use crate::{
    error::BoxError,
    jwt,
    settings::{ForwardAuthTable, JwtTable, KeysAt, Loaded},
};

/// Validates and describes a configuration file. A file written for the library alone is valid too.
pub(crate) fn check(path: &Path) -> Result<(), BoxError> {
    let Loaded {
        file,
        config,
        domains,
    } = Loaded::read(path)?;
    let mut out = io::stdout().lock();
    let reads_rules =
        file.envoy.is_none() || file.upstream.is_some() || file.forward_auth.is_some();
    match (file.listen, file.upstream) {
        (Some(listen), Some(upstream)) => {
            writeln!(out, "Listens on {listen}, and forwards to {upstream}.")?
        }
        (None, None) if file.forward_auth.is_some() || file.envoy.is_some() => {}
        _ => writeln!(
            out,
            "`weir run` will also need `listen` and `upstream`, here or as flags."
        )?,
    }
    if let Some(ForwardAuthTable { listen, gateway }) = file.forward_auth {
        writeln!(out, "Answers {gateway}'s forward auth calls on {listen}.")?;
    }
    if let Some(envoy) = file.envoy {
        writeln!(out, "Is Envoy's rate limit service on {}.", envoy.listen)?;
        if let Some(http) = envoy.http {
            writeln!(out, "Serves /json and /healthcheck on {http}.")?;
        }
    }
    if let Some(admin) = &file.admin {
        writeln!(out, "Serves /metrics and /healthz on {admin}.")?;
    }
    if file.admin_token.is_some() && file.admin.is_none() {
        writeln!(
            out,
            "For `admin_token`, `weir run` will also need `admin`, here or as a flag."
        )?;
    }
    if file.admin_token.is_some() {
        writeln!(
            out,
            "Whoever has `admin_token` can see the status page, and see, block and reset a client."
        )?;
    }
    if file.tuning.proxy_protocol {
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
    if let Some(JwtTable {
        jwks,
        issuer,
        audiences,
    }) = &file.jwt
    {
        let keys = match jwks {
            KeysAt::File(path) => {
                let count = jwt::read_file(path)?.usable();
                let count = count.map_err(|why| format!("cannot use {jwks}: {why}"))?;
                format!("the keys ({count}) in {jwks}")
            }
            KeysAt::Address(..) => format!("keys that it fetches from {jwks}"),
        };
        let audiences: Vec<_> = audiences.iter().map(|it| format!("{it:?}")).collect();
        let audiences = audiences.join(" or ");
        writeln!(
            out,
            "Verifies bearer tokens from {issuer:?} for {audiences}, with {keys}."
        )?;
        match needs(&config).any(|need| matches!(need.input, Input::Claim(_))) {
            true => writeln!(
                out,
                "A request with a bad token has no claims, and is still passed on."
            ),
            false => writeln!(
                out,
                "Warning: no rule reads a claim, such as \"jwt:sub\", so no token is looked at."
            ),
        }?;
    }
    match (reads_rules, config.rules().next()) {
        (true, _) => writeln!(out, "{config}")?,
        (false, Some(_)) => writeln!(
            out,
            "{config}\nWarning: [envoy] reads only its own files, so no listener uses these rules."
        )?,
        (false, None) => writeln!(out, "{}", tower_weir::__sidecar::describe_settings(&config))?,
    }
    Ok(write!(out, "{domains}")?)
}
