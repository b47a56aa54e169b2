//! Setting up a [`RedisStore`].

use std::{fmt, time::Duration};

use super::{
    Mode, RedisStore,
    driver::{self, Queue},
    leased::Leased,
    link::Link,
    strict::Strict,
    target::{Target, parse_url},
};
use crate::Error;

/// Sets up a [`RedisStore`]. Errors are reported on connecting, and never show a password.
#[derive(Clone)]
#[must_use]
pub struct RedisStoreBuilder {
    url: String,
    cluster_nodes: Vec<String>,
    sentinels: Vec<String>,
    lease_term: Option<Duration>,
    #[cfg(feature = "redis-tls")]
    certificates: Option<redis::TlsCertificates>,
}

impl RedisStoreBuilder {
    pub(super) fn new(url: &str) -> Self {
        Self {
            url: url.to_owned(),
            cluster_nodes: Vec::new(),
            sentinels: Vec::new(),
            lease_term: None,
            #[cfg(feature = "redis-tls")]
            certificates: None,
        }
    }

    /// More nodes of a Cluster, so that the store can start while the first is down.
    pub fn cluster_nodes(self, urls: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            cluster_nodes: urls.into_iter().map(Into::into).collect(),
            ..self
        }
    }

    /// Finds the master through these Sentinels.
    ///
    /// The host in the store's URL is then the master's name, as in `redis://:password@mymaster`.
    /// Each Sentinel's URL carries its own credentials.
    pub fn sentinels(self, urls: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            sentinels: urls.into_iter().map(Into::into).collect(),
            ..self
        }
    }

    /// Decides busy keys locally, from tokens taken in advance and returned if unused after `term`.
    ///
    /// A node holds at most a twentieth of a quota's capacity for each priority. Quotas with a
    /// capacity under 100 stay exact. Sliding logs and leaky buckets cannot be leased: a layer
    /// warns, and decides them strictly. One second is a good term.
    pub fn leased(self, term: Duration) -> Self {
        Self {
            lease_term: Some(term),
            ..self
        }
    }

    /// Trusts these PEM certificates instead of the system's.
    #[cfg(feature = "redis-tls")]
    pub fn root_certificates(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.tls().root_cert = Some(pem.into());
        self
    }

    /// Presents this PEM certificate chain and key, to a server that asks for one.
    #[cfg(feature = "redis-tls")]
    pub fn client_certificate(
        mut self,
        chain: impl Into<Vec<u8>>,
        key: impl Into<Vec<u8>>,
    ) -> Self {
        self.tls().client_tls = Some(redis::ClientTlsConfig {
            client_cert: chain.into(),
            client_key: key.into(),
        });
        self
    }

    #[cfg(feature = "redis-tls")]
    fn tls(&mut self) -> &mut redis::TlsCertificates {
        self.certificates.get_or_insert(redis::TlsCertificates {
            client_tls: None,
            root_cert: None,
        })
    }

    /// Connects now.
    ///
    /// # Errors
    ///
    /// If a setting is bad, or Redis cannot be reached or does not let the script run.
    pub async fn connect(self) -> Result<RedisStore, Error> {
        let target = self.target()?;
        let link = driver::connect(&target)
            .await
            .map_err(|error| Error::new(error.to_string()))?;
        Ok(self.start(target, Some(link)))
    }

    /// Connects in the background, so the app can start while Redis is down. Until it is up, the
    /// [failure policy](crate::OnFailure) applies.
    ///
    /// # Errors
    ///
    /// If a setting is bad, or this is not called on a tokio runtime.
    pub fn connect_lazily(self) -> Result<RedisStore, Error> {
        if tokio::runtime::Handle::try_current().is_err() {
            return Err(Error::new(
                "a Redis store needs a tokio runtime; make it inside one",
            ));
        }
        Ok(self.start(self.target()?, None))
    }

    /// Checks the settings without connecting.
    #[cfg(feature = "config")]
    pub(crate) fn check(&self) -> Result<(), Error> {
        self.target().map(drop)
    }

    fn target(&self) -> Result<Target, Error> {
        let terms = Duration::from_millis(10)..=Duration::from_secs(60);
        if let Some(term) = self.lease_term.filter(|term| !terms.contains(term)) {
            return Err(Error::new(format!(
                "the lease term is {term:?}; use 10 ms to 60 s"
            )));
        }
        if !self.sentinels.is_empty() && !self.cluster_nodes.is_empty() {
            return Err(Error::new(
                "there are both Sentinels and Cluster nodes; give one or the other",
            ));
        }
        let parse_all = |urls: &[String]| {
            urls.iter()
                .map(|url| parse_url(url))
                .collect::<Result<_, _>>()
        };
        Ok(Target {
            server: parse_url(&self.url)?,
            cluster_nodes: parse_all(&self.cluster_nodes)?,
            sentinels: parse_all(&self.sentinels)?,
            #[cfg(feature = "redis-tls")]
            certificates: self.certificates.clone(),
        })
    }

    fn start(&self, target: Target, link: Option<Link>) -> RedisStore {
        let address = format!("{target}/{}", target.server.redis_settings().db()).into();
        let strict = Strict::new(Queue::start(target, link));
        let mode = match self.lease_term {
            Some(term) => Mode::Leased(Leased::start(strict, term)),
            None => Mode::Strict(strict),
        };
        RedisStore { mode, address }
    }
}

impl fmt::Debug for RedisStoreBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisStoreBuilder")
            .field("lease_term", &self.lease_term)
            .finish_non_exhaustive()
    }
}
