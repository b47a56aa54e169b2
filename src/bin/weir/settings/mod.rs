//! The sidecar's own settings.

mod address;
mod cors;
mod destination;
mod file;
mod gateways;
mod jwt;
mod list;
mod origin;
mod token;
mod tuning;

use std::{collections::HashSet, sync::Arc};

use arc_swap::ArcSwap;
use tower_weir::{
    __sidecar::{Input, needs},
    config::Config,
};

pub(crate) use self::{
    address::Address,
    cors::CorsOrigins,
    destination::Destination,
    file::{File, Loaded, files_of},
    gateways::{EnvoyTable, ForwardAuthTable, Gateway},
    jwt::{JwtTable, KeysAt},
    list::List,
    origin::Origin,
    token::Token,
    tuning::Tuning,
};
use crate::{descriptors::Domains, error::BoxError};

/// The setup as it was last loaded.
pub(crate) type Latest = Arc<ArcSwap<Setup>>;

/// Everything that `weir run` needs.
pub(crate) struct Setup {
    /// The proxy's listening address and its upstream.
    pub(crate) proxy: Option<(Address, Origin)>,
    pub(crate) forward_auth: Option<ForwardAuthTable>,
    pub(crate) envoy: Option<EnvoyTable>,
    pub(crate) admin: Option<Address>,
    pub(crate) admin_token: Option<Token>,
    pub(crate) access_log: Option<Destination>,
    pub(crate) cors_origins: Option<CorsOrigins>,
    pub(crate) jwt: Option<JwtTable>,
    pub(crate) tuning: Tuning,
    pub(crate) config: Config,
    /// Every input that some rule reads.
    pub(crate) inputs: HashSet<Input>,
    pub(crate) domains: Domains,
}

impl Setup {
    pub(crate) fn new(
        Loaded {
            file,
            config,
            domains,
        }: Loaded,
    ) -> Result<Self, BoxError> {
        let proxy = match (file.listen, file.upstream) {
            (Some(listen), Some(upstream)) => Some((listen, upstream)),
            (None, None) if file.forward_auth.is_some() || file.envoy.is_some() => None,
            (None, _) => Err("say where to listen, such as listen = \"127.0.0.1:8080\"")?,
            (_, None) => {
                Err("say where to send requests, such as upstream = \"http://127.0.0.1:3000\"")?
            }
        };
        if file.admin_token.is_some() && file.admin.is_none() {
            Err(
                "`admin_token` is for the admin listener; add one, such as admin = \"127.0.0.1:9090\"",
            )?;
        }
        Ok(Self {
            proxy,
            forward_auth: file.forward_auth,
            envoy: file.envoy,
            admin: file.admin,
            admin_token: file.admin_token,
            access_log: file.access_log,
            cors_origins: file.cors_origins,
            jwt: file.jwt,
            tuning: file.tuning,
            inputs: needs(&config).map(|need| need.input.clone()).collect(),
            config,
            domains,
        })
    }

    /// The settings that differ from those of `running`, and that a reload cannot apply.
    pub(crate) fn needs_restart(&self, running: &Self) -> Vec<&'static str> {
        let [(listen, upstream), was] = [self, running].map(|it| it.proxy.clone().unzip());
        let envoy = |it: &Self| it.envoy.clone().map(|envoy| (envoy.listen, envoy.http));
        let changes = [
            ("listen", listen != was.0),
            ("upstream", upstream != was.1),
            ("forward_auth", self.forward_auth != running.forward_auth),
            ("envoy", envoy(self) != envoy(running)),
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

    /// Whether this setup looks as if it came from a half-written file, compared with `before`.
    pub(crate) fn may_be_cut_short(&self, before: &Self) -> bool {
        let has_rules = |it: &Self| it.config.rules().next().is_some();
        (has_rules(before) && !has_rules(self)) || self.domains.empties_any_of(&before.domains)
    }
}
