//! The sidecar's own settings.

mod address;
mod cors;
mod destination;
mod origin;
mod token;
mod tuning;

use std::{path::Path, sync::Arc};

use arc_swap::ArcSwap;
use serde::{Deserialize, de::IgnoredAny};
use tower_weir::config::{Config, Source};

pub(crate) use self::{
    address::Address, cors::CorsOrigins, destination::Destination, origin::Origin, token::Token,
    tuning::Tuning,
};
use crate::error::BoxError;

/// The setup as it was last loaded.
pub(crate) type Latest = Arc<ArcSwap<Setup>>;

/// Everything that `weir run` needs.
pub(crate) struct Setup {
    pub(crate) listen: Address,
    pub(crate) upstream: Origin,
    pub(crate) admin: Option<Address>,
    pub(crate) admin_token: Option<Token>,
    pub(crate) access_log: Option<Destination>,
    pub(crate) cors_origins: Option<CorsOrigins>,
    pub(crate) tuning: Tuning,
    pub(crate) config: Config,
}

/// The rest of the file is [`Config`]'s, which also refuses unknown fields.
#[derive(Default, Deserialize)]
pub(crate) struct File {
    pub(crate) listen: Option<Address>,
    pub(crate) upstream: Option<Origin>,
    pub(crate) admin: Option<Address>,
    pub(crate) admin_token: Option<Token>,
    pub(crate) access_log: Option<Destination>,
    pub(crate) cors_origins: Option<CorsOrigins>,
    #[serde(default)]
    pub(crate) sidecar: Tuning,
    trusted_proxies: Option<IgnoredAny>,
}

impl Setup {
    /// The settings that differ from those of `running`, and that a reload cannot apply.
    pub(crate) fn needs_restart(&self, running: &Self) -> Vec<&'static str> {
        let changes = [
            ("listen", self.listen != running.listen),
            ("upstream", self.upstream != running.upstream),
            ("admin", self.admin != running.admin),
            ("access_log", self.access_log != running.access_log),
            ("cors_origins", self.cors_origins != running.cors_origins),
            ("sidecar", self.tuning != running.tuning),
        ];
        let own = changes
            .into_iter()
            .filter_map(|(name, changed)| changed.then_some(name));
        own.chain(self.config.needs_restart(&running.config))
            .collect()
    }
}

pub(crate) fn read(path: &Path) -> Result<(File, Config), BoxError> {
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
    if file.sidecar.proxy_protocol && file.trusted_proxies.is_none() {
        return Err(format!(
            "{} sets `proxy_protocol`, but no proxy is trusted to use it; add `trusted_proxies`",
            path.display()
        )
        .into());
    }
    Ok((file, config))
}
