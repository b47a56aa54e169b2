//! One script call on an open connection.

use std::time::Duration;

use futures_util::FutureExt;
use redis::{
    Cmd, ConnectionAddr, ErrorKind, RedisError, RedisResult, ServerErrorKind, Value,
    aio::MultiplexedConnection, cluster_async::ClusterConnection,
    cluster_routing::SingleNodeRoutingInfo,
};

use super::script::{self, Encoded, Form};

const MAX_ATTEMPTS: u32 = 8;

#[derive(Clone)]
pub(super) enum Link {
    Single(MultiplexedConnection, ConnectionAddr),
    Cluster(ClusterConnection),
}

/// Where a Cluster node has sent the call.
struct Redirect {
    node: SingleNodeRoutingInfo,
    /// The slot is still being moved there.
    asking: bool,
}

impl Link {
    /// Runs the script on `steps`.
    ///
    /// It is sent again only after an error by which Redis says that it did not run. After any
    /// other it may have, and sending it again could charge twice.
    pub(super) async fn call(&mut self, steps: &[&Encoded]) -> RedisResult<Vec<u8>> {
        let (mut form, mut redirect, mut attempts) = (Form::Hash, None, 0);
        loop {
            let error = match self
                .send(script::command(form, steps), redirect.as_ref())
                .await
                .and_then(Value::extract_error)
            {
                Ok(Value::BulkString(reply)) => return Ok(reply),
                Ok(_) => {
                    return Err((
                        ErrorKind::UnexpectedReturnType,
                        "the script's reply is not a string",
                    )
                        .into());
                }
                Err(error) => error,
            };
            attempts += 1;
            match error.kind() {
                _ if attempts == MAX_ATTEMPTS => return Err(error),
                ErrorKind::Server(ServerErrorKind::NoScript) => form = Form::Source,
                ErrorKind::Server(ServerErrorKind::Moved | ServerErrorKind::Ask)
                    if self.is_cluster() =>
                {
                    redirect = Redirect::to(&error);
                }
                ErrorKind::Server(ServerErrorKind::TryAgain)
                | ErrorKind::ClusterConnectionNotFound => {
                    redirect = None;
                    tokio::time::sleep(Duration::from_millis(2) * attempts).await;
                }
                _ => return Err(error),
            }
        }
    }

    async fn send(&mut self, command: Cmd, redirect: Option<&Redirect>) -> RedisResult<Value> {
        match (self, redirect) {
            (Self::Single(connection, _), _) => connection.send_packed_command(&command).await,
            (Self::Cluster(cluster), None) => command.query_async(cluster).await,
            (Self::Cluster(cluster), Some(Redirect { node, asking })) => {
                let mut pipeline = redis::pipe();
                if *asking {
                    pipeline.cmd("ASKING");
                }
                pipeline.add_command(command);
                let mut replies = cluster
                    .route_pipeline(pipeline, 0, 1 + usize::from(*asking), node.clone())
                    .await?;
                Ok(replies.pop().unwrap_or(Value::Nil))
            }
        }
    }

    pub(super) fn is_cluster(&self) -> bool {
        matches!(self, Self::Cluster(_))
    }

    /// Whether the server has closed the connection.
    ///
    /// The client gives one error for "closed before sending" and "closed after", and only the first
    /// may be retried. A command on a closed connection fails at once, so a PING that nobody waits
    /// for tells them apart at no cost in latency.
    pub(super) fn is_closed(&mut self) -> bool {
        match self {
            Self::Single(connection, _) => {
                matches!(
                    connection
                        .send_packed_command(&redis::cmd("PING"))
                        .now_or_never(),
                    Some(Err(_))
                )
            }
            Self::Cluster(_) => false,
        }
    }

    /// Whether `error` calls for a new connection. The Cluster client mends its own.
    pub(super) fn is_spoilt_by(&self, error: &RedisError) -> bool {
        let demoted = error.kind() == ErrorKind::Server(ServerErrorKind::ReadOnly);
        !self.is_cluster() && (demoted || error.is_io_error() || error.is_unrecoverable_error())
    }
}

impl Redirect {
    fn to(error: &RedisError) -> Option<Self> {
        let (host, port) = error.redirect_node()?.0.rsplit_once(':')?;
        let node = SingleNodeRoutingInfo::ByAddress {
            host: host.to_owned(),
            port: port.parse().ok()?,
        };
        Some(Self {
            node,
            asking: error.kind() == ErrorKind::Server(ServerErrorKind::Ask),
        })
    }
}
