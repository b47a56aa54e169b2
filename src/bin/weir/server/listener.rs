//! Accepting connections.

use std::{convert::Infallible, io, net::SocketAddr, sync::Arc};

use bytes::Bytes;
use http::{Request, Response};
use http_body::Body;
use hyper::body::Incoming;
use tokio::net::{TcpListener, TcpSocket};
use tower_service::Service;

use super::{activity::Activity, connection, registry::Connections};
use crate::error::BoxError;

pub(crate) fn bind(address: SocketAddr) -> Result<TcpListener, BoxError> {
    let bind = || {
        let socket = if address.is_ipv4() {
            TcpSocket::new_v4()
        } else {
            TcpSocket::new_v6()
        }?;
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(address)?;
        socket.listen(4_096)
    };
    bind().map_err(|error: io::Error| format!("cannot listen on {address}: {error}").into())
}

/// Serves each connection with a service from `make`, until the future is dropped.
pub(crate) async fn accept<S, B>(
    listener: TcpListener,
    connections: Arc<Connections>,
    make: impl Fn(&Arc<Activity>) -> S,
) where
    S: Service<
            Request<Incoming>,
            Response = Response<B>,
            Error = Infallible,
            Future: Send + 'static,
        > + Send
        + 'static,
    B: Body<Data = Bytes, Error: Into<BoxError>> + Send + Unpin + 'static,
{
    let builder = Arc::new(connection::builder(&connections.tuning));
    let mut warned = false;
    for id in 0.. {
        let (stream, peer) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => continue,
            // Most likely out of file descriptors, which a closed connection gives back.
            Err(error) => {
                if !std::mem::replace(&mut warned, true) {
                    tracing::warn!(%error, "cannot accept a connection; closing idle ones and carrying on");
                }
                connections.make_room().await;
                continue;
            }
        };
        let registration = connections.register(id, peer).await;
        // It fails only on a socket that is closed already, which serving finds out too.
        let _ = stream.set_nodelay(true);
        let service = make(&registration.activity);
        tokio::spawn(connection::serve(
            builder.clone(),
            stream,
            registration,
            service,
        ));
    }
}
