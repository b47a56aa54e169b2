//! Connections to the upstream, kept for reuse.
//!
//! hyper-util's client keeps a pool for each host, and looks one up by the request's URI. With one
//! upstream a stack is enough, costs less, and leaves a request no way to choose where it goes.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicU8, Ordering},
    },
    time::Duration,
};

use http::{Request, Response};
use http_body::Body;
use http_body_util::{Either, Empty};
use hyper::{
    body::Incoming,
    client::conn::{TrySendError, http1, http2},
};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::time::Instant;

use super::{
    dial::{Dialer, Protocol},
    upload::Upload,
};
use crate::{error::BoxError, sync::lock};

const MAX_IDLE: usize = 1_024;

/// Shorter than the time after which firewalls forget a connection.
const MAX_IDLE_TIME: Duration = Duration::from_secs(30);

/// The HTTP/2 connection, and how many came before it.
type Shared = (http2::SendRequest<Upload>, u64);

pub(crate) struct Pool {
    dialer: Dialer,
    /// Each with when its last request began.
    idle: Mutex<Vec<(http1::SendRequest<Upload>, Instant)>>,
    shared: tokio::sync::Mutex<Option<Shared>>,
}

impl Pool {
    pub(crate) fn new(dialer: Dialer) -> Arc<Self> {
        Arc::new(Self {
            dialer,
            idle: Mutex::default(),
            shared: tokio::sync::Mutex::default(),
        })
    }

    /// Sends over HTTP/1.1. The connection goes back to the pool when the [`Pooled`] is dropped.
    pub(crate) async fn send(
        self: &Arc<Self>,
        mut request: Request<Upload>,
        now: Instant,
        delivery: &Delivery,
    ) -> Result<(Response<Incoming>, Pooled), BoxError> {
        let mut idle = self.take_idle(now);
        loop {
            let is_reused = idle.is_some();
            let mut sender = match idle.take() {
                Some(sender) => sender,
                None => Box::pin(self.open()).await?,
            };
            let spare = is_reused.then(|| spare_of(&request)).flatten();
            delivery.begin();
            match sender.try_send_request(request).await {
                Ok(response) => {
                    let connection = Pooled {
                        pool: self.clone(),
                        sender: Some(sender),
                        since: now,
                    };
                    return Ok((response, connection));
                }
                Err(error) => request = second_chance(error, spare, is_reused, delivery)?,
            }
        }
    }

    async fn open(&self) -> Result<http1::SendRequest<Upload>, BoxError> {
        let (sender, connection) =
            http1::handshake(TokioIo::new(self.dialer.dial(Protocol::Http1).await?)).await?;
        tokio::spawn(connection.with_upgrades());
        Ok(sender)
    }

    fn take_idle(&self, now: Instant) -> Option<http1::SendRequest<Upload>> {
        let mut idle = lock(&self.idle);
        std::iter::from_fn(|| idle.pop())
            .find(|(sender, since)| sender.is_ready() && now - *since < MAX_IDLE_TIME)
            .map(|(sender, _)| sender)
    }

    fn keep(&self, sender: http1::SendRequest<Upload>, since: Instant) {
        let mut idle = lock(&self.idle);
        if idle.len() < MAX_IDLE {
            idle.push((sender, since));
        }
    }

    /// Sends over the one HTTP/2 connection.
    pub(crate) async fn send_http2(
        &self,
        mut request: Request<Upload>,
        delivery: &Delivery,
    ) -> Result<Response<Incoming>, BoxError> {
        let mut failed = None;
        loop {
            let (mut sender, number) = self.shared_other_than(failed).await?;
            let spare = spare_of(&request);
            delivery.begin();
            match sender.try_send_request(request).await {
                Ok(response) => return Ok(response),
                Err(error) => {
                    request =
                        second_chance(error, spare, failed.replace(number).is_none(), delivery)?
                }
            }
        }
    }

    /// A connection that the upstream is ending does not show as closed until its streams finish,
    /// so a request that it turned away names it.
    async fn shared_other_than(&self, failed: Option<u64>) -> Result<Shared, BoxError> {
        let mut shared = self.shared.lock().await;
        let number = match &*shared {
            Some((sender, number)) if !sender.is_closed() && failed != Some(*number) => {
                return Ok((sender.clone(), *number));
            }
            Some((_, number)) => number + 1,
            None => 0,
        };
        let (sender, connection) = http2::Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            // gRPC servers end a connection that pings more often than this.
            .keep_alive_interval(Duration::from_secs(300))
            // A client that stops reading fills its own window, and must not fill the shared one.
            .initial_stream_window_size(256 << 10)
            .initial_connection_window_size(i32::MAX as u32)
            .handshake(TokioIo::new(self.dialer.dial(Protocol::Http2).await?))
            .await?;
        tokio::spawn(connection);
        Ok(shared.insert((sender, number)).clone())
    }
}

/// Whether any of a request may have reached the upstream. It is read after the exchange has failed
/// or been dropped, by the same task, so Relaxed is enough.
#[derive(Default)]
pub(crate) struct Delivery {
    attempts: AtomicU8,
}

impl Delivery {
    fn begin(&self) {
        self.attempts.fetch_add(1, Ordering::Relaxed);
    }

    /// None of the last attempt was written.
    fn take_back(&self) {
        self.attempts.fetch_sub(1, Ordering::Relaxed);
    }

    pub(crate) fn may_have_arrived(&self) -> bool {
        self.attempts.load(Ordering::Relaxed) > 0
    }
}

/// A copy of a request that does no harm if it is sent twice.
fn spare_of(request: &Request<Upload>) -> Option<Request<Upload>> {
    (request.method().is_idempotent() && request.body().is_end_stream()).then(|| {
        let mut spare = Request::new(Either::Right(Empty::new()));
        (*spare.method_mut(), *spare.uri_mut()) = (request.method().clone(), request.uri().clone());
        (*spare.version_mut(), *spare.headers_mut()) =
            (request.version(), request.headers().clone());
        spare
    })
}

/// An upstream may close a kept connection just as a request is sent. This is the request to send on
/// a new one: the original if none of it was written, or else its spare.
fn second_chance(
    mut error: TrySendError<Request<Upload>>,
    spare: Option<Request<Upload>>,
    allowed: bool,
    delivery: &Delivery,
) -> Result<Request<Upload>, BoxError> {
    let spare = spare.filter(|_| !error.error().is_parse());
    error
        .take_message()
        .inspect(|_| delivery.take_back())
        .or(spare)
        .filter(|_| allowed)
        .ok_or_else(|| error.into_error().into())
}

/// An HTTP/1.1 connection that is carrying a response.
pub(crate) struct Pooled {
    pool: Arc<Pool>,
    sender: Option<http1::SendRequest<Upload>>,
    since: Instant,
}

impl Drop for Pooled {
    fn drop(&mut self) {
        let Some(mut sender) = self.sender.take() else {
            return;
        };
        if sender.is_ready() {
            self.pool.keep(sender, self.since);
        } else if !sender.is_closed()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            // The connection is still finishing the exchange, or is about to close.
            let (pool, since) = (self.pool.clone(), self.since);
            runtime.spawn(async move { sender.ready().await.map(|()| pool.keep(sender, since)) });
        }
    }
}
