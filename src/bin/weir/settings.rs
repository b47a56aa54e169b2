//! The sidecar's own settings, from the file and the flags.

use std::{fmt, net::SocketAddr, num::NonZeroU32, path::Path, str::FromStr, time::Duration};

use serde::{Deserialize, Deserializer, de::Error as _};
use tower_weir::config::{Config, Source, deserialize_duration};

use crate::{BoxError, cli::RunArgs, upstream::Origin};

/// Everything that `weir run` needs.
pub(crate) struct Setup {
    pub(crate) listen: Address,
    pub(crate) upstream: Origin,
    pub(crate) admin: Option<Address>,
    pub(crate) tuning: Tuning,
    pub(crate) config: Config,
}

/// The rest of the file is [`Config`]'s, which also refuses unknown fields.
#[derive(Default, Deserialize)]
struct File {
    listen: Option<Address>,
    upstream: Option<Origin>,
    admin: Option<Address>,
    #[serde(default)]
    sidecar: Tuning,
}

/// The `[sidecar]` table.
#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Tuning {
    pub(crate) max_connections: NonZeroU32,
    #[serde(deserialize_with = "header_size")]
    pub(crate) max_header_bytes: u32,
    #[serde(deserialize_with = "timeout")]
    pub(crate) header_timeout: Duration,
    #[serde(deserialize_with = "timeout")]
    pub(crate) idle_timeout: Duration,
    #[serde(deserialize_with = "timeout")]
    pub(crate) stream_timeout: Duration,
    #[serde(deserialize_with = "timeout")]
    pub(crate) connect_timeout: Duration,
    #[serde(deserialize_with = "timeout")]
    pub(crate) upstream_timeout: Duration,
    #[serde(deserialize_with = "deserialize_duration")]
    pub(crate) grace_period: Duration,
    pub(crate) upstream_http2: bool,
    pub(crate) preserve_host: Option<bool>,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            max_connections: const { NonZeroU32::new(10_000).unwrap() },
            max_header_bytes: 32 * 1024,
            header_timeout: Duration::from_secs(10),
            idle_timeout: Duration::from_secs(75),
            stream_timeout: Duration::from_secs(600),
            connect_timeout: Duration::from_secs(5),
            upstream_timeout: Duration::from_secs(30),
            grace_period: Duration::from_secs(25),
            upstream_http2: false,
            preserve_host: None,
        }
    }
}

fn timeout<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    match deserialize_duration(deserializer)? {
        timeout if timeout >= Duration::from_millis(10) => Ok(timeout),
        timeout => Err(D::Error::custom(format!(
            "a timeout of {timeout:?} is too short; use 10ms or more"
        ))),
    }
}

fn header_size<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
    match u32::deserialize(deserializer)? {
        bytes @ 8_192..=262_144 => Ok(bytes),
        bytes => Err(D::Error::custom(format!(
            "{bytes} bytes of headers is out of range; use 8192 to 262144"
        ))),
    }
}

impl Setup {
    pub(crate) fn load(args: &RunArgs) -> Result<Self, BoxError> {
        let (file, config) = match &args.config {
            Some(path) => read(path)?,
            None => (File::default(), rule_from_flags(args)?),
        };
        Ok(Self {
            listen: args
                .listen
                .or(file.listen)
                .ok_or("say where to listen, such as listen = \"127.0.0.1:8080\"")?,
            upstream: (args.upstream.clone().or(file.upstream)).ok_or(
                "say where to send requests, such as upstream = \"http://127.0.0.1:3000\"",
            )?,
            admin: args.admin.or(file.admin),
            tuning: file.sidecar,
            config,
        })
    }

    /// Describes a file. One written for the library alone is valid too.
    pub(crate) fn check(path: &Path) -> Result<String, BoxError> {
        let (file, config) = read(path)?;
        let route = match (file.listen, file.upstream) {
            (Some(listen), Some(upstream)) => {
                format!("Listens on {listen}, and forwards to {upstream}.")
            }
            _ => "`weir run` will also need `listen` and `upstream`, here or as flags.".to_owned(),
        };
        let admin = file
            .admin
            .map(|admin| format!("Serves /metrics and /healthz on {admin}.\n"));
        Ok(format!("{route}\n{}{config}", admin.unwrap_or_default()))
    }

    /// The settings that differ from those of `running`, and that a reload cannot apply.
    pub(crate) fn needs_restart(&self, running: &Self) -> Vec<&'static str> {
        let changes = [
            ("listen", self.listen != running.listen),
            ("upstream", self.upstream != running.upstream),
            ("admin", self.admin != running.admin),
            ("sidecar", self.tuning != running.tuning),
        ];
        let own = changes
            .into_iter()
            .filter_map(|(name, changed)| changed.then_some(name));
        own.chain(self.config.needs_restart(&running.config))
            .collect()
    }
}

fn read(path: &Path) -> Result<(File, Config), BoxError> {
    let source = Source::read(path)?;
    let config = source.config()?;
    let file: File = source.parse()?;
    // An editor or a deploy that has only truncated the file so far must not lift every limit.
    if config.rules().next().is_none() && file.upstream.is_none() {
        return Err(format!(
            "{} has no rules and no upstream; see `weir --help` for an example",
            path.display()
        )
        .into());
    }
    Ok((file, config))
}

fn rule_from_flags(args: &RunArgs) -> Result<Config, BoxError> {
    let overload = if args.max_wait.is_some() {
        "delay"
    } else {
        "reject"
    };
    let rule = serde_json::json!({
        "name": "default", "key": args.key, "limit": args.limit, "overload": overload, "max_wait": args.max_wait,
    });
    Ok(Config::deserialize(serde_json::json!({ "rule": [rule] }))?)
}

/// An address to listen on.
#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Address(pub(crate) SocketAddr);

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let literal = text.trim().replacen("localhost:", "127.0.0.1:", 1);
        literal.parse().map(Self).map_err(|_| {
            format!("{text:?} is not an address; write IP:PORT, such as 127.0.0.1:8080")
        })
    }
}

impl TryFrom<String> for Address {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
