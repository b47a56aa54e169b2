//! Reading the configuration file, and the files that it names.

use std::path::{Path, PathBuf};

use serde::{Deserialize, de::IgnoredAny};
use tower_weir::config::{Config, Source};

use super::{
    Address, CorsOrigins, Destination, EnvoyTable, ForwardAuthTable, JwtTable, Origin, Token,
    Tuning,
};
use crate::{descriptors::Domains, error::BoxError};

/// The sidecar's own fields of the file. [`Config`] reads the rest, and is what refuses unknown fields.
#[derive(Default, Deserialize)]
pub(crate) struct File {
    pub(crate) listen: Option<Address>,
    pub(crate) upstream: Option<Origin>,
    pub(crate) admin: Option<Address>,
    pub(crate) admin_token: Option<Token>,
    pub(crate) access_log: Option<Destination>,
    pub(crate) cors_origins: Option<CorsOrigins>,
    pub(crate) forward_auth: Option<ForwardAuthTable>,
    pub(crate) envoy: Option<EnvoyTable>,
    pub(crate) jwt: Option<JwtTable>,
    #[serde(default, rename = "sidecar")]
    pub(crate) tuning: Tuning,
    // `Config` has validated this field. Only its presence matters here.
    trusted_proxies: Option<IgnoredAny>,
}

/// The whole configuration, validated.
pub(crate) struct Loaded {
    pub(crate) file: File,
    pub(crate) config: Config,
    pub(crate) domains: Domains,
}

impl Loaded {
    pub(crate) fn read(path: &Path) -> Result<Self, BoxError> {
        let source = Source::read(path)?;
        let config = tower_weir::__sidecar::config(&source)?;
        let mut file: File = source.parse()?;
        file.jwt.iter_mut().for_each(|it| it.jwks.locate(path));
        file.check(&config)
            .map_err(|why| format!("{} {why}", path.display()))?;
        if file.forward_auth.is_some() {
            ForwardAuthTable::check_rules(&config)
                .map_err(|why| format!("{}, {why}", path.display()))?;
        }
        let paths = file
            .envoy
            .as_ref()
            .map(|envoy| envoy.paths(path))
            .transpose()?;
        let domains = Domains::load(
            &paths.unwrap_or_default(),
            tower_weir::__sidecar::is_shadow(&config),
        )?;
        Ok(Self {
            file,
            config,
            domains,
        })
    }
}

impl File {
    fn check(&self, config: &Config) -> Result<(), &'static str> {
        let trusts_some = !config.client_ip().trusts_no_one();
        // An editor or a deploy that has only truncated the file so far must not lift every limit.
        if config.rules().next().is_none() && self.upstream.is_none() && self.envoy.is_none() {
            Err("has no rules and no upstream; see `weir --help` for an example")
        } else if self.tuning.proxy_protocol && (self.trusted_proxies.is_none() || !trusts_some) {
            Err("sets `proxy_protocol`, but no proxy is trusted to use it; add `trusted_proxies`")
        } else if self.forward_auth.is_some() && !trusts_some {
            Err(
                "has [forward_auth], which only a trusted proxy may ask; add the gateway's address to `trusted_proxies`",
            )
        } else {
            Ok(())
        }
    }
}

/// Resolves a `path` that the `config` file names. It is relative to that file's folder or, if it does
/// not exist there, to the working directory.
pub(super) fn beside(config: &Path, path: &Path) -> PathBuf {
    let beside = config.parent().unwrap_or(config).join(path);
    if !beside.exists() && path.exists() {
        path.to_owned()
    } else {
        beside
    }
}

/// The configuration file's path and, if it can be parsed, the files and folders that its `[envoy]` names.
pub(crate) fn files_of(path: &Path) -> Vec<PathBuf> {
    #[derive(Deserialize)]
    struct Names {
        envoy: EnvoyTable,
    }
    let named = || {
        Source::read(path)
            .ok()?
            .parse::<Names>()
            .ok()?
            .envoy
            .paths(path)
            .ok()
    };
    [vec![path.to_owned()], named().unwrap_or_default()].concat()
}
