//! The command line.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueEnum};
use serde::Deserialize;
use tower_weir::config::Config;

use crate::{
    error::BoxError,
    settings::{self, Address, File, Origin, Setup},
};

const EXAMPLES: &str = r#"Examples:
  weir run --listen 127.0.0.1:8080 --upstream http://127.0.0.1:3000 --limit 100/min
  weir check weir.toml
  weir run --config weir.toml

A small weir.toml:
  listen = "127.0.0.1:8080"
  upstream = "http://127.0.0.1:3000"

  [[rule]]
  name = "api"
  path = "/api/{*rest}"
  key = "header:x-api-key"
  limit = ["100/min", "5/s"]

SIGHUP reloads the file. SIGTERM finishes the requests in flight, then exits.
RUST_LOG=tower_weir=debug logs each refusal."#;

/// A rate-limiting reverse proxy: it rejects, delays or sheds requests that are over a limit.
#[derive(Parser)]
#[command(name = "weir", version, after_help = EXAMPLES)]
pub(crate) struct Cli {
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Serve, with rules from a file or from flags
    #[command(after_help = EXAMPLES)]
    Run(Box<RunArgs>),
    /// Validate a file, and say what each rule does
    Check {
        /// The configuration file
        file: PathBuf,
    },
}

#[derive(Args)]
pub(crate) struct RunArgs {
    /// The configuration file
    #[arg(long, short, value_name = "FILE", conflicts_with_all = ["limit", "key", "max_wait"])]
    pub(crate) config: Option<PathBuf>,

    /// Where to accept requests, such as 127.0.0.1:8080; overrides the file
    #[arg(long, value_name = "ADDR", required_unless_present = "config")]
    pub(crate) listen: Option<Address>,

    /// Where to send them, such as http://127.0.0.1:3000; overrides the file
    #[arg(long, value_name = "URL", required_unless_present = "config")]
    pub(crate) upstream: Option<Origin>,

    /// Where to serve /metrics and /healthz; overrides the file [default: nowhere]
    #[arg(long, value_name = "ADDR")]
    pub(crate) admin: Option<Address>,

    /// A quota for each key, such as 100/min; repeat it for several
    #[arg(long, value_name = "QUOTA", required_unless_present = "config")]
    pub(crate) limit: Vec<String>,

    /// Whose quota a request spends: ip, global, bearer, basic, path, host, header:NAME,
    /// query:NAME or cookie:NAME
    #[arg(long, default_value = "ip")]
    pub(crate) key: String,

    /// Delay requests for up to this long, such as 2s, instead of rejecting them
    #[arg(long, value_name = "TIME")]
    pub(crate) max_wait: Option<String>,

    /// The format of the log, which goes to standard error
    #[arg(long, value_enum, value_name = "FORMAT", default_value = "text")]
    pub(crate) log_format: LogFormat,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum LogFormat {
    Text,
    Json,
}

impl RunArgs {
    /// Reads the file, if there is one, and lays the flags over it.
    pub(crate) fn setup(&self) -> Result<Setup, BoxError> {
        let (file, config) = match &self.config {
            Some(path) => settings::read(path)?,
            None => (File::default(), self.rule()?),
        };
        Ok(Setup {
            listen: self
                .listen
                .or(file.listen)
                .ok_or("say where to listen, such as listen = \"127.0.0.1:8080\"")?,
            upstream: (self.upstream.clone().or(file.upstream)).ok_or(
                "say where to send requests, such as upstream = \"http://127.0.0.1:3000\"",
            )?,
            admin: self.admin.or(file.admin),
            cors_origins: file.cors_origins,
            tuning: file.sidecar,
            config,
        })
    }

    fn rule(&self) -> Result<Config, BoxError> {
        let overload = if self.max_wait.is_some() {
            "delay"
        } else {
            "reject"
        };
        let rule = serde_json::json!({
            "name": "default", "key": self.key, "limit": self.limit, "overload": overload, "max_wait": self.max_wait,
        });
        Ok(Config::deserialize(serde_json::json!({ "rule": [rule] }))?)
    }
}
