//! The command line.

use std::{path::PathBuf, time::Duration};

use clap::{Args, Parser, Subcommand, ValueEnum};
use clap_complete::Shell;
use serde::Deserialize;
use tower_weir::config::{Config, deserialize_duration};

use crate::{
    descriptors::Domains,
    error::BoxError,
    replay::{Format, Named},
    settings::{Address, Destination, File, Loaded, Origin, Setup},
};

const EXAMPLES: &str = r#"Examples:
  weir run --listen 127.0.0.1:8080 --upstream http://127.0.0.1:3000 --limit 100/min
  weir check weir.toml
  weir run --config weir.toml --watch
  weir replay --config weir.toml /var/log/nginx/access.log*
  weir usage --config weir.toml api some-key
  weir top --config weir.toml
  weir block --config weir.toml api 192.0.2.1 --for 1h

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

/// A rate limiter, as a reverse proxy or as a service that a gateway asks. It rejects, delays or sheds
/// requests that are over a limit.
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
    /// Say what the rules would have done to the requests in access logs
    Replay(ReplayArgs),
    /// Show what one client has used, by asking the running sidecar
    Usage(ClientArgs),
    /// Reset one client's counts and lift its block, in the running sidecar
    Reset(ClientArgs),
    /// Block one client under a rule for a given time, through the running sidecar
    Block {
        #[command(flatten)]
        client: ClientArgs,

        /// How long the block lasts, such as 1h or 7d. 0 lifts the block and keeps the counts
        #[arg(long = "for", value_name = "TIME")]
        time: String,
    },
    /// Show the clients that each rule refused most in the last 5 minutes, by asking the running sidecar
    Top(AdminArgs),
    /// Exit with 0 if the running sidecar is healthy, and otherwise with 1
    Health(AdminArgs),
    /// Print a shell completion script for weir
    Completions {
        /// The shell to print the script for
        shell: Shell,
    },
}

#[derive(Args)]
pub(crate) struct ReplayArgs {
    /// The configuration file. Only its rules are used, and no store or socket is opened
    #[arg(long, short, value_name = "FILE")]
    pub(crate) config: PathBuf,

    /// Access logs, plain or gzipped, in any order; - is standard input
    #[arg(value_name = "LOG", required = true)]
    pub(crate) logs: Vec<PathBuf>,

    /// The format of the report, which goes to standard output
    #[arg(long, value_enum, value_name = "FORMAT", default_value = "text")]
    pub(crate) format: TextOrJson,

    /// Also write the report to this file as one HTML page, with charts
    #[arg(long, value_name = "PAGE")]
    pub(crate) html: Option<PathBuf>,

    /// The format of the logs [default: detected for each log]
    #[arg(long, value_enum, value_name = "FORMAT", ignore_case = true)]
    pub(crate) input_format: Option<Format>,

    /// The name of a field in a JSON log, such as client=remote_addr, with dots for nesting; repeat the
    /// flag for several fields. FIELD is time, client, forwarded, method, path, query, host or status
    #[arg(long, value_name = "FIELD=NAME")]
    pub(crate) field: Vec<Named>,

    /// How far out of time order a log line may be
    #[arg(long, value_name = "TIME", default_value = "5min", value_parser = duration)]
    pub(crate) window: Duration,

    /// Show keys that may be secrets, such as tokens, in the clear instead of as digests
    #[arg(long)]
    pub(crate) show_keys: bool,
}

fn duration(text: &str) -> Result<Duration, serde_json::Error> {
    deserialize_duration(serde_json::Value::from(text))
}

#[derive(Args)]
pub(crate) struct AdminArgs {
    /// The configuration file, for its `admin` and `admin_token`
    #[arg(long, short, value_name = "FILE")]
    pub(crate) config: PathBuf,

    /// The sidecar's admin listener; overrides the file
    #[arg(long, value_name = "ADDR")]
    pub(crate) admin: Option<Address>,
}

#[derive(Args)]
pub(crate) struct ClientArgs {
    #[command(flatten)]
    pub(crate) sidecar: AdminArgs,

    /// The rule's name
    pub(crate) rule: String,

    /// The client, such as 192.0.2.1 or its API key: one value for each part of the rule's key. With -,
    /// the values are read from standard input, one on each line
    #[arg(required = true)]
    pub(crate) key: Vec<String>,

    /// Which of the rule's fields the client is counted by. The default is key, unless the value is an
    /// address and fallback_key is "ip"
    #[arg(long, value_name = "FIELD", value_parser = ["key", "fallback_key"])]
    pub(crate) by: Option<String>,
}

#[derive(Args, Clone)]
pub(crate) struct RunArgs {
    /// The configuration file
    #[arg(long, short, value_name = "FILE", conflicts_with_all = ["limit", "key", "max_wait"])]
    pub(crate) config: Option<PathBuf>,

    /// Reload when the file changes
    #[arg(long, requires = "config", conflicts_with = "limit")]
    pub(crate) watch: bool,

    /// Where to accept requests: 127.0.0.1:8080, :8080 or unix:PATH; overrides the file
    #[arg(long, value_name = "ADDR", required_unless_present = "config")]
    pub(crate) listen: Option<Address>,

    /// Where to forward requests, such as http://127.0.0.1:3000 or unix:PATH; overrides the file
    #[arg(long, value_name = "URL", required_unless_present = "config")]
    pub(crate) upstream: Option<Origin>,

    /// Where to serve /metrics and /healthz; overrides the file [default: nowhere]
    #[arg(long, value_name = "ADDR")]
    pub(crate) admin: Option<Address>,

    /// Where to log each request: a file, or - for standard output; overrides the file
    #[arg(long, value_name = "FILE")]
    pub(crate) access_log: Option<Destination>,

    /// A quota for each key, such as 100/min; repeat the flag for several quotas
    #[arg(long, value_name = "QUOTA", required_unless_present = "config")]
    pub(crate) limit: Vec<String>,

    /// What identifies a client: ip, global, bearer, basic, path, host, header:NAME, query:NAME or
    /// cookie:NAME. A configuration file can also use param:NAME and jwt:CLAIM
    #[arg(long, default_value = "ip")]
    pub(crate) key: String,

    /// Delay requests for up to this long, such as 2s, instead of rejecting them
    #[arg(long, value_name = "TIME")]
    pub(crate) max_wait: Option<String>,

    /// The format of the log, which goes to standard error
    #[arg(long, value_enum, value_name = "FORMAT", default_value = "text")]
    pub(crate) log_format: TextOrJson,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum TextOrJson {
    Text,
    Json,
}

impl RunArgs {
    /// Reads the configuration file, if there is one, and overrides its settings with the flags.
    pub(crate) fn setup(&self) -> Result<Setup, BoxError> {
        let mut loaded = match &self.config {
            Some(path) => Loaded::read(path)?,
            None => Loaded {
                file: File::default(),
                config: self.rule()?,
                domains: Domains::default(),
            },
        };
        let file = &mut loaded.file;
        file.listen = self.listen.clone().or(file.listen.take());
        file.upstream = self.upstream.clone().or(file.upstream.take());
        file.admin = self.admin.clone().or(file.admin.take());
        file.access_log = self.access_log.clone().or(file.access_log.take());
        Setup::new(loaded)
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
