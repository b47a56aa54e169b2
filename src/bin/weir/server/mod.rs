//! The server for client connections. It can serve any service.

mod activity;
mod connection;
mod http1;
mod http2;
mod listener;
mod opening;
mod registry;
mod service;
mod socket;

use std::{io, sync::Arc, time::Duration};

use tokio::task::JoinHandle;
use tower_weir::__sidecar::Throttle;

use self::registry::Connections;
pub(crate) use self::{
    activity::{Activity, Busy},
    listener::Listener,
    service::{Client, Pages, Serve, Unprocessed},
};
use crate::settings::{Latest, Tuning};

/// A running listener and its connections.
pub(crate) struct Server {
    accepting: JoinHandle<()>,
    connections: Arc<Connections>,
}

impl Server {
    /// Serves each connection with a service from `make`.
    pub(crate) fn start<S: Serve>(
        listener: Listener,
        tuning: Tuning,
        latest: &Latest,
        make: impl Fn(Client) -> S + Send + Sync + 'static,
    ) -> Self {
        let connections = Connections::new(tuning);
        let accepting = accept(
            listener,
            connections.clone(),
            latest.clone(),
            Arc::new(make),
        );
        Self {
            accepting: tokio::spawn(accepting),
            connections,
        }
    }

    pub(crate) fn connections(&self) -> usize {
        self.connections.count()
    }

    /// Closes the listener, asks every connection to finish its requests, and waits until all have.
    pub(crate) async fn drain(&mut self) {
        self.accepting.abort();
        let _ = (&mut self.accepting).await;
        self.connections.drain().await;
    }

    /// Closes the connections that are left after [`drain`](Self::drain), and waits until they have gone.
    pub(crate) async fn cut_off(&self) {
        self.connections.cut_off();
        self.connections.drain().await;
    }
}

async fn accept<S: Serve>(
    listener: Listener,
    connections: Arc<Connections>,
    latest: Latest,
    make: Arc<impl Fn(Client) -> S + Send + Sync + 'static>,
) {
    let warning = Throttle::new(Duration::MAX);
    for id in 0.. {
        match listener.accept().await {
            Ok((stream, peer)) => {
                let socket = socket::Socket::new(stream, connections.register(id).await);
                tokio::spawn(connection::serve(
                    socket,
                    peer,
                    latest.clone(),
                    make.clone(),
                ));
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            // The process is most likely out of file descriptors, and closing a connection frees one.
            Err(error) => {
                if warning.is_due() {
                    tracing::warn!(%error, "cannot accept a connection; closing idle ones and carrying on");
                }
                connections.make_room().await;
            }
        }
    }
}
