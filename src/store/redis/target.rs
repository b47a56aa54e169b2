//! Where Redis is, and opening a connection to it.

use std::{fmt, pin::pin, time::Duration};

use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionAddr, ConnectionInfo, ErrorKind,
    IntoConnectionInfo, RedisError, ServerErrorKind, Value, aio::MultiplexedConnection,
};

use super::credentials::Provider;
use crate::{
    Error,
    store::{StoreError, failure::deadline},
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

/// A connection that takes this long to answer is given up.
pub(super) const CALL_TIMEOUT: Duration = Duration::from_secs(3);

/// A server, a Cluster, or a master known to Sentinels.
pub(super) struct Target {
    /// With Sentinels, the host in this is the master's name. Its other settings are used for every node.
    pub(super) server: ConnectionInfo,
    pub(super) cluster_nodes: Vec<ConnectionAddr>,
    pub(super) sentinels: Vec<ConnectionInfo>,
    /// Whether the server is a proxy that sends a whole script to the shard of its first key.
    pub(super) is_sharded: bool,
    pub(super) credentials: Option<Provider>,
    #[cfg(feature = "redis-tls-no-provider")]
    pub(super) certificates: Option<redis::TlsCertificates>,
}

/// The URL is left out of errors, as it may hold a password.
pub(super) fn parse_url(url: &str) -> Result<ConnectionInfo, Error> {
    if url.starts_with("rediss:") && !cfg!(feature = "redis-tls-no-provider") {
        return Err(Error::new(
            "the Redis URL starts with rediss://; enable the `redis-tls` feature",
        ));
    }
    let bad = || {
        Error::new(
            "bad Redis URL; write redis://HOST:PORT, and percent-encode any special characters in a password",
        )
    };
    // An unescaped `#`, `?` or `/` in a password ends the authority. Part of the password would
    // then be taken for the host, and be shown in errors.
    if let Some(("redis" | "rediss", rest)) = url.trim().split_once("://")
        && rest
            .split_once(['/', '?', '#'])
            .is_some_and(|(_, after)| after.contains('@'))
    {
        return Err(bad());
    }
    let info = url.trim().into_connection_info().map_err(|_| bad())?;
    let settings = info.tcp_settings().clone().set_nodelay(true);
    // twemproxy hangs up on `CLIENT SETINFO`.
    let unnamed = info.redis_settings().clone().set_skip_set_lib_name();
    Ok(info.set_tcp_settings(settings).set_redis_settings(unnamed))
}

/// The address of a server that the server at `known` has named. An empty host, or `?`, means the
/// host of `known`.
pub(super) fn beside(known: &ConnectionAddr, host: &str, port: u16) -> ConnectionAddr {
    let mut address = known.clone();
    let host = host.trim_matches(['[', ']', '?']);
    match &mut address {
        ConnectionAddr::Tcp(old_host, old_port)
        | ConnectionAddr::TcpTls {
            host: old_host,
            port: old_port,
            ..
        } => {
            if !host.is_empty() {
                *old_host = host.to_owned();
            }
            *old_port = port;
            address
        }
        _ => ConnectionAddr::Tcp(
            if host.is_empty() { "localhost" } else { host }.to_owned(),
            port,
        ),
    }
}

/// The reply to `command`, which may be an error from the server.
pub(super) async fn ask(
    connection: &mut MultiplexedConnection,
    command: &Cmd,
) -> Result<Value, StoreError> {
    let reply =
        pin!(async { (connection.send_packed_command(command).await).map_err(StoreError::new) });
    deadline::within(CALL_TIMEOUT, reply).await
}

impl Target {
    /// Connects to a server that holds counters.
    pub(super) async fn open(
        &self,
        address: &ConnectionAddr,
    ) -> Result<MultiplexedConnection, StoreError> {
        let mut server = self.server.clone().set_addr(address.clone());
        if let Some(provider) = &self.credentials {
            server = provider.sign(server).await?;
        }
        self.dial(server).await
    }

    pub(super) async fn dial(
        &self,
        server: ConnectionInfo,
    ) -> Result<MultiplexedConnection, StoreError> {
        #[cfg(feature = "redis-tls-no-provider")]
        let client = match self.tls_for(&server)? {
            Some(certificates) => Client::build_with_tls(server, certificates),
            None => Client::open(server),
        };
        #[cfg(not(feature = "redis-tls-no-provider"))]
        let client = Client::open(server);
        // The client's own timeouts would fire when this process is merely busy, so callers apply a
        // deadline instead.
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(None)
            .set_response_timeout(None);
        let connecting = async {
            client?
                .get_multiplexed_async_connection_with_config(&config)
                .await
        };
        deadline::within(
            CONNECT_TIMEOUT,
            pin!(async { connecting.await.map_err(failure_to_connect) }),
        )
        .await
    }

    #[cfg(feature = "redis-tls-no-provider")]
    fn tls_for(
        &self,
        server: &ConnectionInfo,
    ) -> Result<Option<redis::TlsCertificates>, StoreError> {
        if !matches!(server.addr(), ConnectionAddr::TcpTls { .. }) {
            return Ok(None);
        }
        // The client uses the process's default provider, and panics if there is none. If the app
        // has already installed one, `install_default` fails and changes nothing.
        let provider = crate::store::crypto::provider()
            .map_err(|why| StoreError::new(why).by_mistake(true))?;
        let _ = (*provider).clone().install_default();
        Ok(self.certificates.clone())
    }
}

fn failure_to_connect(error: RedisError) -> StoreError {
    let is_mistake = match error.kind() {
        // A server with too many clients gives this reply to `AUTH` too, so it can look like a
        // failure to sign in.
        _ if error.to_string().contains("max number of clients") => false,
        ErrorKind::AuthenticationFailed
        | ErrorKind::InvalidClientConfig
        | ErrorKind::RESP3NotSupported => true,
        // The client does not expose the underlying error, so match the start of rustls's messages.
        ErrorKind::Io => ["invalid peer certificate", "received fatal alert"]
            .iter()
            .any(|it| error.to_string().contains(it)),
        ErrorKind::Server(ServerErrorKind::ResponseError) => ["DB index", "SELECT"]
            .iter()
            .any(|it| error.to_string().contains(it)),
        _ => matches!(error.code(), Some("NOAUTH" | "NOPERM" | "WRONGPASS")),
    };
    StoreError::new(error).by_mistake(is_mistake)
}

/// The address alone, without credentials.
impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.server.addr().fmt(f)
    }
}
