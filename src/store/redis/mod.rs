//! The store in Redis.

mod batch;
mod builder;
mod credentials;
mod denials;
mod hedge;
mod lease;
mod leased;
mod node;
#[cfg(test)]
mod parity;
mod probe;
mod quick;
mod router;
mod script;
mod sentinel;
mod skew;
mod step;
mod strict;
mod target;
mod topology;

use std::{
    fmt,
    panic::{RefUnwindSafe, UnwindSafe},
    sync::Arc,
};

pub use self::{builder::RedisStoreBuilder, credentials::RedisCredentials};
use self::{leased::Leased, strict::Strict};
use super::{Answer, Charge, Route, Store, StoreId, failure::Outbox};
use crate::{Error, Quota};

/// Counters in Redis 6.2 or later, or Valkey: one limit across many servers.
///
/// It works with a single server, Sentinel and Cluster. A request's limits are decided in one atomic script
/// call, on Redis's clock, and concurrent requests share calls. On a Cluster, only the limits on one key
/// are decided atomically. If a limit on one key refuses, the charges on the other keys are refunded.
///
/// Clones share the connection, which reconnects by itself. While Redis is down, the layer's
/// [failure policy](crate::OnFailure) applies.
///
/// ```no_run
/// use tower_weir::{Quota, RateLimitLayer, RedisStore, key};
///
/// # async fn run() -> Result<(), tower_weir::Error> {
/// let layer = RateLimitLayer::new(Quota::per_minute(100), key::bearer_token())
///     .store("api", RedisStore::connect("redis://127.0.0.1").await?);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct RedisStore {
    mode: Mode,
    /// The server and database, without credentials.
    address: Arc<str>,
}

// The store's tasks and connections run separately from any caller, so a caller's panic cannot break them.
impl UnwindSafe for RedisStore {}
impl RefUnwindSafe for RedisStore {}

#[derive(Clone)]
enum Mode {
    Strict(Arc<Strict>),
    Leased(Arc<Leased>),
}

impl RedisStore {
    /// Connects to a server, or to the Cluster that it is a node of, in strict mode.
    ///
    /// The URL is `redis://[user:password@]host[:port][/database]`, or `rediss://` for TLS.
    ///
    /// # Errors
    ///
    /// If the URL is bad, or Redis cannot be reached or does not let the script write.
    pub async fn connect(url: impl AsRef<str>) -> Result<Self, Error> {
        Self::builder(url).connect().await
    }

    /// Sets up Sentinel, TLS certificates, changing passwords, leases, or a start while Redis is down.
    pub fn builder(url: impl AsRef<str>) -> RedisStoreBuilder {
        RedisStoreBuilder::new(url.as_ref())
    }

    fn strict(&self) -> &Strict {
        match &self.mode {
            Mode::Strict(strict) => strict,
            Mode::Leased(leased) => &leased.strict,
        }
    }
}

impl Store for RedisStore {
    fn apply(&self, charges: &[Charge]) -> Answer {
        match &self.mode {
            Mode::Strict(strict) => strict.apply(charges),
            Mode::Leased(leased) => leased.apply(charges),
        }
    }

    fn supports(&self, quota: &Quota) -> Result<(), Error> {
        match self.mode {
            Mode::Strict(_) => Ok(()),
            Mode::Leased(_) => can_lease(quota),
        }
    }

    fn __weir_route(&self, charges: &[Charge]) -> Route {
        self.strict().router.route(charges)
    }

    fn __weir_outbox(&self) -> Option<Arc<Outbox>> {
        Some(self.strict().outbox.clone())
    }

    fn __weir_return_leases(&self) {
        if let Mode::Leased(leased) = &self.mode {
            leased.return_all();
        }
    }

    fn __weir_id(&self) -> Option<StoreId> {
        Some(StoreId::at(&self.address))
    }
}

pub(crate) fn can_lease(quota: &Quota) -> Result<(), Error> {
    if lease::suits(quota) {
        return Ok(());
    }
    Err(Error::new(format!(
        "{quota} cannot be leased, so each request would go to Redis; use a token bucket or a window, or a strict store"
    )))
}

impl fmt::Debug for RedisStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisStore")
            .field("leased", &matches!(self.mode, Mode::Leased(_)))
            .finish_non_exhaustive()
    }
}
