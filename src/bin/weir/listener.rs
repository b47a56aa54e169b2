//! Accepting connections, within a cap.

use std::{
    collections::BTreeMap,
    convert::Infallible,
    io,
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::Duration,
};

use bytes::Bytes;
use http::{Request, Response};
use http_body::Body;
use hyper::body::Incoming;
use tokio::{
    net::{TcpListener, TcpSocket},
    sync::Notify,
};
use tower_service::Service;

use crate::{BoxError, activity::Activity, connection, lock, settings::Tuning};

/// How long to wait for a connection to close before asking another.
const PATIENCE: Duration = Duration::from_millis(20);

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

/// The open connections of one listener.
pub(crate) struct Connections {
    tuning: Tuning,
    /// Oldest first, each with whether it has been asked to close.
    open: Mutex<BTreeMap<u64, (Arc<Activity>, bool)>>,
    closed: Notify,
}

/// A connection's place under the cap.
pub(crate) struct Place {
    pub(crate) activity: Arc<Activity>,
    connections: Arc<Connections>,
    id: u64,
}

impl Drop for Place {
    fn drop(&mut self) {
        lock(&self.connections.open).remove(&self.id);
        self.connections.closed.notify_one();
        metrics::gauge!("weir_connections").decrement(1);
    }
}

impl Connections {
    pub(crate) fn new(tuning: Tuning) -> Arc<Self> {
        Arc::new(Self {
            tuning,
            open: Mutex::default(),
            closed: Notify::new(),
        })
    }

    pub(crate) fn count(&self) -> usize {
        lock(&self.open).len()
    }

    /// Serves each connection with a service from `make`, until the future is dropped.
    pub(crate) async fn accept<S, B>(
        self: Arc<Self>,
        listener: TcpListener,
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
        let builder = Arc::new(connection::builder(&self.tuning));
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
                    self.make_room().await;
                    continue;
                }
            };
            while self.count() >= self.tuning.max_connections.get() as usize {
                self.make_room().await;
            }
            // It fails only on a socket that is closed already, which serving finds out too.
            let _ = stream.set_nodelay(true);
            let activity = Activity::new(peer, self.tuning);
            lock(&self.open).insert(id, (activity.clone(), false));
            metrics::gauge!("weir_connections").increment(1);
            let service = make(&activity);
            tokio::spawn(connection::serve(
                builder.clone(),
                stream,
                Place {
                    activity,
                    connections: self.clone(),
                    id,
                },
                service,
            ));
        }
    }

    /// Dismisses the oldest connection that owes a request's head or, failing that, is idle. So
    /// clients that never finish their headers cannot keep others out.
    async fn make_room(&self) {
        {
            let mut open = lock(&self.open);
            let mut spare = open.iter().filter(|(_, (activity, asked))| {
                !asked && !activity.is_busy() && !activity.is_new()
            });
            let slow = spare
                .clone()
                .find(|(_, (activity, _))| activity.is_awaiting_head());
            let chosen = slow.or_else(|| spare.next()).map(|(&id, _)| id);
            if let Some((activity, asked)) = chosen.and_then(|id| open.get_mut(&id)) {
                *asked = true;
                activity.evicted.notify_one();
            }
        }
        let _ = tokio::time::timeout(PATIENCE, self.closed.notified()).await;
    }

    /// Asks every connection to finish its requests and close, and waits until all have.
    pub(crate) async fn drain(&self) {
        lock(&self.open)
            .values()
            .for_each(|(activity, _)| activity.draining.notify_one());
        while self.count() > 0 {
            self.closed.notified().await;
        }
    }
}
