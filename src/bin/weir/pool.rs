//! Connections to the upstream, kept for reuse.
//!
//! hyper-util's client keeps a pool for each host, and looks one up by the request's URI. With one
//! upstream a stack is enough, costs less, and leaves a request no way to choose where it goes.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use http::{Request, Response};
use hyper::{
    body::Incoming,
    client::conn::{http1, http2},
};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};

use crate::{
    BoxError,
    body::Upload,
    lock,
    upstream::{Dialer, Protocol},
};

const MAX_IDLE: usize = 1_024;

/// Shorter than the time after which firewalls forget a connection.
const MAX_IDLE_TIME: Duration = Duration::from_secs(30);

pub(crate) struct Pool {
    dialer: Dialer,
    idle: Mutex<Vec<(http1::SendRequest<Upload>, Instant)>>,
    shared: tokio::sync::Mutex<Option<http2::SendRequest<Upload>>>,
}

impl Pool {
    pub(crate) fn new(dialer: Dialer) -> Arc<Self> {
        Arc::new(Self {
            dialer,
            idle: Mutex::default(),
            shared: tokio::sync::Mutex::default(),
        })
    }

    /// Sends over HTTP/1.1. The connection goes back to the pool when the [`Loan`] is dropped.
    ///
    /// A request is tried again only if none of it was written.
    pub(crate) async fn send(
        self: &Arc<Self>,
        mut request: Request<Upload>,
    ) -> Result<(Response<Incoming>, Loan), BoxError> {
        loop {
            let (mut sender, is_new) = match self.take_idle() {
                Some(sender) => (sender, false),
                None => (Box::pin(self.open()).await?, true),
            };
            match sender.try_send_request(request).await {
                Ok(response) => {
                    return Ok((
                        response,
                        Loan {
                            pool: self.clone(),
                            sender: Some(sender),
                        },
                    ));
                }
                Err(mut error) => match error.take_message() {
                    Some(unsent) if !is_new => request = unsent,
                    _ => return Err(error.into_error().into()),
                },
            }
        }
    }

    async fn open(&self) -> Result<http1::SendRequest<Upload>, BoxError> {
        let (sender, connection) =
            http1::handshake(TokioIo::new(self.dialer.dial(Protocol::Http1).await?)).await?;
        tokio::spawn(connection.with_upgrades());
        Ok(sender)
    }

    fn take_idle(&self) -> Option<http1::SendRequest<Upload>> {
        let mut idle = lock(&self.idle);
        std::iter::from_fn(|| idle.pop())
            .find(|(sender, since)| sender.is_ready() && since.elapsed() < MAX_IDLE_TIME)
            .map(|(sender, _)| sender)
    }

    fn keep(&self, sender: http1::SendRequest<Upload>) {
        let mut idle = lock(&self.idle);
        if idle.len() < MAX_IDLE {
            idle.push((sender, Instant::now()));
        }
    }

    /// Sends over the one HTTP/2 connection.
    pub(crate) async fn send_http2(
        &self,
        request: Request<Upload>,
    ) -> Result<Response<Incoming>, BoxError> {
        let mut shared = self.shared.lock().await;
        let mut sender = match &*shared {
            Some(sender) if !sender.is_closed() => sender.clone(),
            _ => {
                let stream = TokioIo::new(self.dialer.dial(Protocol::Http2).await?);
                let (sender, connection) = http2::Builder::new(TokioExecutor::new())
                    .timer(TokioTimer::new())
                    // gRPC servers end a connection that pings more often than this.
                    .keep_alive_interval(Duration::from_secs(300))
                    .handshake(stream)
                    .await?;
                tokio::spawn(connection);
                shared.insert(sender).clone()
            }
        };
        drop(shared);
        Ok(sender.send_request(request).await?)
    }
}

/// An HTTP/1.1 connection that is carrying a response.
pub(crate) struct Loan {
    pool: Arc<Pool>,
    sender: Option<http1::SendRequest<Upload>>,
}

impl Drop for Loan {
    fn drop(&mut self) {
        let Some(mut sender) = self.sender.take() else {
            return;
        };
        if sender.is_ready() {
            self.pool.keep(sender);
        } else if !sender.is_closed()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            // The connection is still finishing the exchange, or is about to close.
            let pool = self.pool.clone();
            runtime.spawn(async move { sender.ready().await.map(|()| pool.keep(sender)) });
        }
    }
}
