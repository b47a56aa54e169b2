//! From the `[store]` table to a Redis store.

use super::RawStore;
use crate::{
    RedisStore, RedisStoreBuilder,
    config::{
        problem::{At, Problem, forbid},
        secret,
        value::Span,
    },
};

impl RawStore {
    /// Each setting is checked as it is added, so that an error points at its line.
    pub(super) fn builder(&self) -> Result<Option<RedisStoreBuilder>, Problem> {
        let Some(url) = &self.redis else {
            return Ok(None);
        };
        let checked =
            |builder: RedisStoreBuilder, field| builder.check().map(|()| builder).at(field);
        let mut builder = checked(RedisStore::builder(url), "redis")?.test_under(self.namespace());
        if let Some(path) = self.password_file.clone() {
            // Read the file only when connecting, because `weir check` may run on a machine that
            // lacks the secret.
            builder = builder.credentials(move || {
                let path = path.clone();
                async { tokio::task::spawn_blocking(move || secret::read_password(&path)).await? }
            });
        }
        if let Some(urls) = &self.cluster_nodes {
            builder = checked(builder.cluster_nodes(&urls.0), "cluster_nodes")?;
        }
        if let Some(urls) = &self.sentinels {
            builder = checked(builder.sentinels(&urls.0), "sentinels")?;
        }
        if self.sharded == Some(true) {
            builder = builder.sharded();
        }
        if let Some(Span(term)) = self.lease {
            builder = checked(builder.leased(term), "lease")?;
        }
        let needless = self.root_certificates.is_some() && !url.trim().starts_with("rediss:");
        forbid(
            &[("root_certificates", needless)],
            "this is for TLS; use a rediss:// URL, or remove it",
        )?;
        #[cfg(feature = "redis-tls-no-provider")]
        if let Some(path) = &self.root_certificates {
            let pem = std::fs::read(path)
                .map_err(|error| format!("cannot read {}: {error}", path.display()));
            builder = builder.root_certificates(pem.at("root_certificates")?);
        }
        Ok(Some(builder))
    }
}
