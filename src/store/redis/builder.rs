//! Setting up a [`RedisStore`].

use std::{fmt, sync::Arc, time::Duration};

use super::{
    Mode, RedisCredentials, RedisStore,
    credentials::Provider,
    leased::Leased,
    probe::Probe,
    router::Router,
    strict::Strict,
    target::{Target, parse_url},
    topology::{Survey, Topology},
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
    is_sharded: bool,
    credentials: Option<Provider>,
    /// The namespace in which the start-up test writes its keys.
    namespace: String,
    #[cfg(feature = "redis-tls-no-provider")]
    certificates: Option<redis::TlsCertificates>,
}

impl RedisStoreBuilder {
    pub(super) fn new(url: &str) -> Self {
        Self {
            url: url.to_owned(),
            cluster_nodes: Vec::new(),
            sentinels: Vec::new(),
            lease_term: None,
            is_sharded: false,
            credentials: None,
            namespace: "default".to_owned(),
            #[cfg(feature = "redis-tls-no-provider")]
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

    /// Says that the URL is a proxy in front of several shards, such as Envoy's `redis_proxy` or twemproxy.
    ///
    /// Such a proxy sends a whole script to the shard of its first key. So with this setting, each key gets
    /// a call of its own, as on a Cluster. The proxy must shard by the hash tag in braces. The store logs a
    /// warning if it finds shards, and either this setting or sharding by hash tag is missing.
    pub fn sharded(self) -> Self {
        Self {
            is_sharded: true,
            ..self
        }
    }

    /// Asks `fetch` for the password at each new connection, as a service with short-lived tokens
    /// needs. Sentinels keep the credentials in their own URLs.
    ///
    /// Requests wait for `fetch`, so it should cache a token for as long as the token is valid. If
    /// `fetch` takes more than five seconds, the connection fails. An error from `fetch` is logged.
    ///
    /// ```no_run
    /// use tower_weir::{RedisCredentials, RedisStore};
    ///
    /// # async fn run() -> Result<(), tower_weir::Error> {
    /// let store = RedisStore::builder("redis://app@127.0.0.1")
    ///     .credentials(|| async {
    ///         let token = tokio::fs::read_to_string("/run/secrets/redis").await?;
    ///         std::io::Result::Ok(RedisCredentials::password(token.trim()))
    ///     })
    ///     .connect()
    ///     .await?;
    /// # Ok(()) }
    /// ```
    pub fn credentials<F, E>(self, fetch: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<RedisCredentials, E>> + Send + 'static,
        E: Into<Box<dyn std::error::Error + Send + Sync>>,
    {
        Self {
            credentials: Some(Provider::new(fetch)),
            ..self
        }
    }

    /// Decides busy keys locally, from tokens taken in advance and returned if unused after `term`.
    ///
    /// A process holds at most a twentieth of a quota's capacity for each priority. Quotas with a
    /// capacity under 100 stay exact. Sliding logs and leaky buckets cannot be leased: a layer
    /// warns, and decides them strictly. One second is a good term.
    pub fn leased(self, term: Duration) -> Self {
        Self {
            lease_term: Some(term),
            ..self
        }
    }

    /// Trusts these PEM certificates instead of the system's.
    #[cfg(feature = "redis-tls-no-provider")]
    pub fn root_certificates(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.tls().root_cert = Some(pem.into());
        self
    }

    /// Presents this PEM certificate chain and key, to a server that asks for one.
    #[cfg(feature = "redis-tls-no-provider")]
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

    #[cfg(feature = "redis-tls-no-provider")]
    fn tls(&mut self) -> &mut redis::TlsCertificates {
        self.certificates.get_or_insert(redis::TlsCertificates {
            client_tls: None,
            root_cert: None,
        })
    }

    /// Connects now, and writes and deletes one key to check that the store can write.
    ///
    /// # Errors
    ///
    /// If a setting is bad, or Redis cannot be reached or does not let the script write.
    /// [`Error::is_outage`] tells whether to try again.
    pub async fn connect(self) -> Result<RedisStore, Error> {
        let (target, mut topology) = (self.target()?, Topology::default());
        let survey = match target.sentinels.is_empty() {
            true => Some(topology.survey(&target, Vec::new()).await),
            false => None,
        };
        if let Some(Survey::Unreachable(error)) = survey {
            return Err(error.into_error(format_args!("cannot use Redis at {target}: ")));
        }
        let router = Router::start(target);
        if let Some(Survey::Cluster(shards)) = &survey {
            router.assign(shards);
        }
        let probe = Probe::under(&self.namespace);
        (probe.write(&router).await).map_err(|error| error.into_error(""))?;
        if survey.is_some() {
            probe.warn_of_shards(&router).await;
        }
        Ok(self.start(router, topology, survey))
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
        Ok(self.start(Router::start(self.target()?), Topology::default(), None))
    }

    /// Checks the settings without connecting.
    #[cfg(feature = "config")]
    pub(crate) fn check(&self) -> Result<(), Error> {
        self.target().map(drop)
    }

    /// Runs the start-up test in `namespace`, because the Redis user may be allowed to write only there.
    #[cfg(feature = "config")]
    pub(crate) fn test_under(self, namespace: &str) -> Self {
        Self {
            namespace: namespace.to_owned(),
            ..self
        }
    }

    pub(super) fn target(&self) -> Result<Target, Error> {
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
        let address = |url: &String| parse_url(url).map(|node| node.addr().clone());
        Ok(Target {
            server: parse_url(&self.url)?,
            cluster_nodes: self
                .cluster_nodes
                .iter()
                .map(address)
                .collect::<Result<_, _>>()?,
            sentinels: self
                .sentinels
                .iter()
                .map(|url| parse_url(url))
                .collect::<Result<_, _>>()?,
            is_sharded: self.is_sharded,
            credentials: self.credentials.clone(),
            #[cfg(feature = "redis-tls-no-provider")]
            certificates: self.certificates.clone(),
        })
    }

    fn start(&self, router: Arc<Router>, topology: Topology, survey: Option<Survey>) -> RedisStore {
        let target = &router.context.target;
        let address = format!("{target}/{}", target.server.redis_settings().db()).into();
        let probe = Probe::under(&self.namespace);
        let follow = || tokio::spawn(topology.follow(router.clone(), survey, probe));
        let follower = target.sentinels.is_empty().then(follow);
        let strict = Strict::new(router, follower);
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
