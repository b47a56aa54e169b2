//! Where Redis is, and how to reach it.

use std::{fmt, time::Duration};

use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, ErrorKind, IntoConnectionInfo,
    RedisResult, aio::MultiplexedConnection, cluster::ClusterClientBuilder,
    cluster_async::ClusterConnection,
};

use super::link::Link;
use crate::Error;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const ASK_SENTINELS_EVERY: Duration = Duration::from_secs(1);

/// Under a second, the shortest `timeout` that Redis takes.
const PING_EVERY: Duration = Duration::from_millis(500);

/// A server, a Cluster, or a master known to Sentinels.
pub(super) struct Target {
    /// With Sentinels, its host is the master's name.
    pub(super) server: ConnectionInfo,
    pub(super) cluster_nodes: Vec<ConnectionInfo>,
    pub(super) sentinels: Vec<ConnectionInfo>,
    #[cfg(feature = "redis-tls")]
    pub(super) certificates: Option<redis::TlsCertificates>,
}

/// The URL is left out of errors, as it may hold a password.
pub(super) fn parse_url(url: &str) -> Result<ConnectionInfo, Error> {
    if url.starts_with("rediss:") && !cfg!(feature = "redis-tls") {
        return Err(Error::new(
            "the Redis URL starts with rediss://; enable the `redis-tls` feature",
        ));
    }
    let info = url.trim().into_connection_info().map_err(|_| {
        Error::new("bad Redis URL; write redis://HOST:PORT, and percent-encode any special characters in a password")
    })?;
    let settings = info.tcp_settings().clone().set_nodelay(true);
    Ok(info.set_tcp_settings(settings))
}

impl Target {
    pub(super) async fn connect(&self) -> RedisResult<Link> {
        if !self.sentinels.is_empty() {
            let master = self.ask_sentinels().await?;
            let connection = self
                .open(&self.server.clone().set_addr(master.clone()))
                .await?;
            return Ok(Link::Single(connection, master));
        }
        if self.cluster_nodes.is_empty() {
            let mut connection = self.open(&self.server).await?;
            let probe = redis::cmd("CLUSTER")
                .arg("SLOTS")
                .exec_async(&mut connection)
                .await;
            match probe {
                Ok(()) => {}
                Err(error) if error.is_io_error() || error.code() == Some("LOADING") => {
                    return Err(error);
                }
                Err(_) => return Ok(Link::Single(connection, self.server.addr().clone())),
            }
        }
        self.join_cluster().await
    }

    async fn join_cluster(&self) -> RedisResult<Link> {
        let nodes = [&self.server]
            .into_iter()
            .chain(&self.cluster_nodes)
            .cloned();
        // The client's own retries would send a script again after a dropped connection.
        let builder = ClusterClientBuilder::new(nodes)
            .retries(0)
            .connection_timeout(CONNECT_TIMEOUT)
            .tcp_settings(self.server.tcp_settings().clone());
        #[cfg(feature = "redis-tls")]
        let builder = match self.tls_for(&self.server) {
            Some(certificates) => builder.certs(certificates),
            None => builder,
        };
        Ok(Link::Cluster(
            builder.build()?.get_async_connection().await?,
        ))
    }

    async fn open(&self, server: &ConnectionInfo) -> RedisResult<MultiplexedConnection> {
        #[cfg(feature = "redis-tls")]
        let client = match self.tls_for(server) {
            Some(certificates) => Client::build_with_tls(server.clone(), certificates)?,
            None => Client::open(server.clone())?,
        };
        #[cfg(not(feature = "redis-tls"))]
        let client = Client::open(server.clone())?;
        // The client's response timeout would fire when this process is busy, so callers keep time.
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(CONNECT_TIMEOUT))
            .set_response_timeout(None);
        client
            .get_multiplexed_async_connection_with_config(&config)
            .await
    }

    #[cfg(feature = "redis-tls")]
    fn tls_for(&self, server: &ConnectionInfo) -> Option<redis::TlsCertificates> {
        if !matches!(server.addr(), ConnectionAddr::TcpTls { .. }) {
            return None;
        }
        // rustls panics if the app has built in two providers and chosen neither. This fails, and
        // changes nothing, if it has chosen.
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        self.certificates.clone()
    }

    /// The master's address, from the first Sentinel that knows it.
    async fn ask_sentinels(&self) -> RedisResult<ConnectionAddr> {
        let mut master = self.server.addr().clone();
        let mut last_error = (
            ErrorKind::MasterNameNotFoundBySentinel,
            "no Sentinel knows a master of that name",
        )
            .into();
        let (ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. }) =
            &mut master
        else {
            return Err(last_error);
        };
        for sentinel in &self.sentinels {
            let mut question = redis::cmd("SENTINEL");
            question.arg("GET-MASTER-ADDR-BY-NAME").arg(&*host);
            let answer = async { question.query_async(&mut self.open(sentinel).await?).await };
            match tokio::time::timeout(CONNECT_TIMEOUT / 2, answer).await {
                Ok(Ok(Some(address))) => {
                    (*host, *port) = address;
                    return Ok(master);
                }
                Ok(Err(error)) => last_error = error,
                Ok(Ok(None)) | Err(_) => {}
            }
        }
        Err(last_error)
    }

    /// Looks after `link`, and ends when the Sentinels name another master. After a planned failover
    /// the old one goes on accepting writes for several seconds, so no error would tell.
    pub(super) async fn outlive(&self, link: &Link) {
        let master = match link {
            Link::Cluster(cluster) => return keep_alive(cluster.clone()).await,
            Link::Single(..) if self.sentinels.is_empty() => return std::future::pending().await,
            Link::Single(_, master) => master,
        };
        loop {
            tokio::time::sleep(ASK_SENTINELS_EVERY).await;
            if self
                .ask_sentinels()
                .await
                .is_ok_and(|current| current != *master)
            {
                return;
            }
        }
    }
}

/// The Cluster client finds that a node has closed its connection only by failing a command. This
/// keeps connections from timing out, and makes that command a PING instead of a request.
async fn keep_alive(mut cluster: ClusterConnection) {
    loop {
        tokio::time::sleep(PING_EVERY).await;
        // The client sends a PING to every master.
        let ping = redis::cmd("PING");
        let _ = tokio::time::timeout(PING_EVERY, ping.exec_async(&mut cluster)).await;
    }
}

/// The address alone, without credentials.
impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.server.addr().fmt(f)
    }
}
