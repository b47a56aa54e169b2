//! The sidecar's own settings.

mod address;
mod cors;
mod origin;
mod tuning;

use std::path::Path;

use serde::Deserialize;
use tower_weir::config::{Config, Source};

pub(crate) use self::{address::Address, cors::CorsOrigins, origin::Origin, tuning::Tuning};
use crate::error::BoxError;

/// Everything that `weir run` needs.
pub(crate) struct Setup {
    pub(crate) listen: Address,
    pub(crate) upstream: Origin,
    pub(crate) admin: Option<Address>,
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
    pub(crate) cors_origins: Option<CorsOrigins>,
    #[serde(default)]
    pub(crate) sidecar: Tuning,
}

impl Setup {
    /// The settings that differ from those of `running`, and that a reload cannot apply.
    pub(crate) fn needs_restart(&self, running: &Self) -> Vec<&'static str> {
        let changes = [
            ("listen", self.listen != running.listen),
            ("upstream", self.upstream != running.upstream),
            ("admin", self.admin != running.admin),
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
    Ok((file, config))
}
