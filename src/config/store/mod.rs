//! The `[store]` table.

#[cfg(feature = "redis")]
mod redis;

use std::{fmt, path::PathBuf};

use serde::Deserialize;

use super::{
    problem::{At, Problem, choose, forbid},
    secret,
    value::{List, Span},
};
use crate::{Error, MemoryStore, OnFailure, Quota, RateLimitLayer, error::Quoted};

const NO_NAMESPACE: &str = "No `namespace` is set, so any other service on this store that has none \
    shares the counters of rules with the same name. Set one under [store]; \"default\" keeps the \
    present counts.";

#[derive(Clone, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table of store settings")]
pub(super) struct RawStore {
    redis: Option<String>,
    postgres: Option<String>,
    sqlite: Option<String>,
    namespace: Option<String>,
    cluster_nodes: Option<List>,
    sentinels: Option<List>,
    sharded: Option<bool>,
    root_certificates: Option<PathBuf>,
    password_file: Option<PathBuf>,
    lease: Option<Span>,
    required: Option<bool>,
    on_failure: Option<String>,
    nodes: Option<u32>,
    deadline: Option<Span>,
    max_keys: Option<usize>,
}

/// The `[store]` table, checked and with its secrets filled in.
#[derive(Clone, PartialEq)]
pub(super) struct StoreSettings {
    raw: RawStore,
    on_failure: OnFailure,
    /// What the failure policy does, in words.
    failure_words: &'static str,
    /// An SQL store's URL, and a description of the database that it names.
    sql: Option<(String, String)>,
}

impl RawStore {
    pub(super) fn check(mut self) -> Result<StoreSettings, Problem> {
        let mut chosen = None;
        for (field, value) in [
            ("redis", &mut self.redis),
            ("postgres", &mut self.postgres),
            ("sqlite", &mut self.sqlite),
        ] {
            let Some(value) = value else { continue };
            *value = secret::expand(value).at(field)?;
            if let Some(other) = chosen.replace(field) {
                return Err(format!("`{other}` is set too; keep one store")).at(field);
            }
        }
        if let Some(store) = chosen {
            let why = format!("this is for the memory store; remove it or `{store}`");
            forbid(&[("max_keys", self.max_keys.is_some())], &why)?;
        } else {
            let for_any_other = [
                ("required", self.required.is_some()),
                ("on_failure", self.on_failure.is_some()),
                ("nodes", self.nodes.is_some()),
                ("deadline", self.deadline.is_some()),
            ];
            forbid(
                &for_any_other,
                "this is for Redis or a database; add redis = \"redis://HOST\", or remove it",
            )?;
        }
        if self.redis.is_none() {
            let for_redis = [
                ("cluster_nodes", self.cluster_nodes.is_some()),
                ("sentinels", self.sentinels.is_some()),
                ("sharded", self.sharded.is_some()),
                ("root_certificates", self.root_certificates.is_some()),
                ("password_file", self.password_file.is_some()),
                ("lease", self.lease.is_some()),
            ];
            forbid(
                &for_redis,
                "this is for Redis; add redis = \"redis://HOST\", or remove it",
            )?;
        }
        if let Some(namespace) = &mut self.namespace {
            *namespace = secret::expand(namespace).at("namespace")?;
        }
        for (field, urls) in [
            ("cluster_nodes", &mut self.cluster_nodes),
            ("sentinels", &mut self.sentinels),
        ] {
            for url in urls.iter_mut().flat_map(|urls| &mut urls.0) {
                *url = secret::expand(url).at(field)?;
            }
        }
        self.memory().at("max_keys")?;
        #[cfg(feature = "redis")]
        drop(self.builder()?);
        forbid(
            &[("redis", self.redis.is_some() && !cfg!(feature = "redis"))],
            "this build has no Redis client; enable the `redis` feature",
        )?;
        let (on_failure, failure_words) = self.on_failure()?;
        Ok(StoreSettings {
            sql: self.sql()?,
            raw: self,
            on_failure,
            failure_words,
        })
    }

    fn sql(&self) -> Result<Option<(String, String)>, Problem> {
        let (field, url) = match (&self.postgres, self.sqlite.as_deref().map(str::trim)) {
            (Some(url), _) if !url.trim().to_ascii_lowercase().starts_with("postgres") => {
                return Err("write postgres://USER@HOST/DATABASE").at("postgres");
            }
            (Some(url), _) => ("postgres", url.clone()),
            (_, Some(url)) if url.starts_with("sqlite:") => ("sqlite", url.to_owned()),
            (_, Some(path)) => ("sqlite", format!("sqlite://{path}")),
            (None, None) => return Ok(None),
        };
        #[cfg(any(feature = "postgres-no-provider", feature = "sqlite"))]
        let words = crate::SqlStore::describe(&url);
        #[cfg(not(any(feature = "postgres-no-provider", feature = "sqlite")))]
        let words = Err(format!(
            "this build has no SQL store; enable the `{field}` feature"
        ));
        Ok(Some((url, words.at(field)?)))
    }

    /// Whether another service on the same store could share these counters, because no namespace is set.
    fn may_share_by_accident(&self) -> bool {
        self.namespace.is_none() && (self.redis.is_some() || self.postgres.is_some())
    }

    fn on_failure(&self) -> Result<(OnFailure, &'static str), Problem> {
        let options = [
            (
                "local",
                (OnFailure::local(), "each server limits in its own memory"),
            ),
            ("open", (OnFailure::open(), "every request passes")),
            ("closed", (OnFailure::closed(), "requests get 503")),
        ];
        let (mut policy, words) =
            choose(self.on_failure.as_deref().unwrap_or("local"), &options).at("on_failure")?;
        if let Some(nodes) = self.nodes {
            forbid(
                &[("nodes", policy != OnFailure::local())],
                "this is for on_failure = \"local\"; remove it",
            )?;
            policy = OnFailure::local_share(nodes).at("nodes")?;
        }
        if let Some(Span(deadline)) = self.deadline {
            policy = policy.deadline(deadline).at("deadline")?;
        }
        Ok((policy, words))
    }

    fn memory(&self) -> Result<Option<MemoryStore>, Error> {
        self.max_keys
            .map(|max_keys| MemoryStore::builder().max_keys(max_keys).build())
            .transpose()
    }

    fn namespace(&self) -> &str {
        self.namespace.as_deref().unwrap_or("default")
    }
}

impl StoreSettings {
    /// Whether other processes can use the same counters.
    pub(super) fn is_shared(&self) -> bool {
        self.raw.redis.is_some() || self.sql.is_some()
    }

    pub(super) fn supports(&self, quota: &Quota) -> Result<(), Error> {
        #[cfg(feature = "redis")]
        if self.raw.lease.is_some() {
            return crate::store::redis::can_lease(quota);
        }
        let _ = quota;
        Ok(())
    }

    #[cfg(any(
        feature = "postgres-no-provider",
        feature = "redis",
        feature = "sqlite"
    ))]
    fn starts_without(&self, store: &str, error: &Error) {
        let policy = self.failure_words;
        if error.is_outage() {
            tracing::warn!(%error, "starting without {store}; until it is up, {policy}");
        } else {
            tracing::error!(%error, "starting without {store}, whose set-up is wrong; until that is mended, {policy}. Set `required = true` to stop instead.");
        }
    }

    pub(super) async fn attach(&self, layer: RateLimitLayer) -> Result<RateLimitLayer, Error> {
        let (raw, layer) = (&self.raw, layer.on_failure(self.on_failure));
        if raw.may_share_by_accident() {
            tracing::warn!("{NO_NAMESPACE}");
        }
        #[cfg(any(feature = "postgres-no-provider", feature = "sqlite"))]
        if let Some((url, _)) = &self.sql {
            // By default, start without a server that is down, as it may come up later. An unusable
            // SQLite file will not fix itself, so by default that is an error.
            let store = match crate::SqlStore::connect(url).await {
                Err(error) if !raw.required.unwrap_or(raw.sqlite.is_some()) => {
                    self.starts_without("the database", &error);
                    crate::SqlStore::connect_lazily(url)
                }
                connected => connected,
            };
            return Ok(layer.store(raw.namespace(), store?));
        }
        #[cfg(feature = "redis")]
        if let Some(builder) = raw
            .builder()
            .map_err(|problem| Error::new(problem.to_string()))?
        {
            let store = match builder.clone().connect().await {
                Err(error) if raw.required != Some(true) => {
                    self.starts_without("Redis", &error);
                    builder.connect_lazily()
                }
                connected => connected,
            };
            return Ok(layer.store(raw.namespace(), store?));
        }
        Ok(match raw.memory()? {
            Some(store) => layer.store(raw.namespace(), store),
            None => layer,
        })
    }
}

impl fmt::Display for StoreSettings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let place = match (&self.raw.redis, &self.sql) {
            (Some(url), _) => {
                let url = secret::redact(url.split('?').next().unwrap_or_default());
                let mode = if self.raw.lease.is_some() {
                    "leased"
                } else {
                    "strict"
                };
                format!("Redis at {url} ({mode})")
            }
            (None, Some((_, words))) => words.clone(),
            (None, None) => return f.write_str("Counters are in this server's memory."),
        };
        let namespace = Quoted(self.raw.namespace());
        write!(
            f,
            "Counters are in {place}, under {namespace}. If it fails, {}.",
            self.failure_words
        )?;
        if self.raw.may_share_by_accident() {
            write!(f, "\nWarning: {NO_NAMESPACE}")?;
        }
        Ok(())
    }
}
