//! Connections that are kept for reuse.
//!
//! hyper-util's client keeps a pool for each host, and looks one up by the request's URI. With one
//! upstream a stack is enough, and costs less.

use std::{
    future::poll_fn,
    pin::pin,
    sync::{Arc, Mutex},
    time::Duration,
};

use http::{Request, Response, StatusCode, Version};
use http_body::Body;
use hyper::body::Incoming;
use tokio::{
    sync::oneshot,
    time::{Instant, sleep},
};

use super::{
    Download,
    connection::Connection,
    download::{Drive, Lease},
};
use crate::{
    settings::Tuning,
    sync::lock,
    upstream::{Dialer, Exchange, Failure, Progress, Upload},
};

const MAX_IDLE: usize = 1_024;

/// Shorter than the time after which firewalls forget a connection.
const MAX_IDLE_TIME: Duration = Duration::from_secs(30);

pub(crate) struct Pool {
    dialer: Dialer,
    tuning: Tuning,
    #[expect(
        clippy::vec_box,
        reason = "each stays in its box as it is passed around"
    )]
    idle: Mutex<Vec<Box<Connection>>>,
}

impl Pool {
    pub(crate) fn new(dialer: Dialer, tuning: Tuning) -> Arc<Self> {
        Arc::new(Self {
            dialer,
            tuning,
            idle: Mutex::default(),
        })
    }

    /// An upstream may close a kept connection just as a request is sent. It then goes on a new one, if
    /// none of it was written or if it only reads.
    pub(crate) async fn send(
        self: &Arc<Self>,
        mut request: Request<Upload>,
        exchange: &Exchange,
    ) -> Result<Response<Download>, Failure> {
        let mut idle = self.take_idle(exchange.began);
        loop {
            let is_reused = idle.is_some();
            let mut connection = match idle.take() {
                Some(connection) => connection,
                None => Box::pin(self.open()).await?,
            };
            let spare = is_reused.then(|| spare_of(&request)).flatten();
            if let Some(act) = exchange.on_interim() {
                hyper::ext::on_informational(&mut request, move |it| {
                    act(it.status(), it.headers())
                });
            }
            exchange.attempt();
            connection.used = exchange.began;
            let mut sent = pin!(connection.sender.try_send_request(request));
            let mut error =
                match poll_fn(|cx| connection.poll_until(cx, |_, cx| sent.as_mut().poll(cx))).await
                {
                    Ok(response) => return Ok(self.deliver(response, connection, exchange)),
                    Err(error) => error,
                };
            let unwritten = error.take_message().inspect(|_| exchange.take_back());
            match unwritten.or(spare.filter(|_| !error.error().is_parse())) {
                Some(again) if is_reused => request = again,
                _ => return Err(error.into_error().into()),
            }
        }
    }

    fn deliver(
        self: &Arc<Self>,
        response: Response<Incoming>,
        connection: Box<Connection>,
        exchange: &Exchange,
    ) -> Response<Download> {
        let status = response.status();
        let is_spared = exchange.spares_upload(status);
        let is_uploading = !is_spared && exchange.progress.as_ref().is_some_and(|it| !it.is_over());
        // These must move whether or not the response's body is being read.
        if is_uploading || status == StatusCode::SWITCHING_PROTOCOLS {
            let (wanted, unwanted) = oneshot::channel();
            self.finish_apart(connection, exchange.progress.clone(), unwanted);
            return response.map(|body| Download::new(body, Drive::Apart { _wanted: wanted }));
        }
        // The upstream is still owed a body that was spared, so that connection is no use again.
        let lease = Lease {
            connection: Some(connection),
            pool: (!is_spared).then(|| self.clone()),
        };
        response.map(|body| Download::new(body, Drive::Here(lease)))
    }

    async fn open(&self) -> Result<Box<Connection>, Failure> {
        let stream = self.dialer.dial(Version::HTTP_11).await?;
        Connection::open(stream, self.tuning.max_header_bytes).await
    }

    fn take_idle(&self, now: Instant) -> Option<Box<Connection>> {
        loop {
            let mut connection = lock(&self.idle).pop()?;
            if self.is_usable(&mut connection, now) {
                return Some(connection);
            }
        }
    }

    fn is_usable(&self, connection: &mut Connection, now: Instant) -> bool {
        now < connection.used + MAX_IDLE_TIME
            && now < connection.opened + self.tuning.upstream_max_age
            && connection.is_ready()
    }

    /// Takes back a connection whose response is no longer wanted.
    pub(super) fn release(self: &Arc<Self>, mut connection: Box<Connection>) {
        if connection.is_ready() {
            self.keep(connection);
        } else if !connection.sender.is_closed() {
            self.finish_apart(connection, None, std::future::ready(()));
        }
    }

    /// Drives `connection` in a task of its own, until its exchange is over. Once the response is `unwanted`,
    /// an upload that stalls is given up.
    fn finish_apart(
        self: &Arc<Self>,
        mut connection: Box<Connection>,
        upload: Option<Progress>,
        unwanted: impl Future<Output: Send> + Send + 'static,
    ) {
        let (pool, patience) = (self.clone(), self.tuning.upstream_timeout);
        let stalled = async move {
            unwanted.await;
            sleep(patience).await;
            while upload
                .as_ref()
                .is_some_and(|it| it.last_moved().elapsed() < patience)
            {
                sleep(patience).await;
            }
        };
        let finish = async move {
            let ready = poll_fn(|cx| connection.poll_until(cx, |sender, cx| sender.poll_ready(cx)));
            let is_ready = tokio::select! {
                ready = ready => ready.is_ok(),
                () = stalled => false,
            };
            if is_ready {
                pool.keep(connection);
            }
        };
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(finish);
        }
    }

    fn keep(&self, connection: Box<Connection>) {
        let mut idle = lock(&self.idle);
        if idle.len() < MAX_IDLE {
            idle.push(connection);
        }
    }

    pub(crate) fn sweep(&self) {
        let now = Instant::now();
        lock(&self.idle).retain_mut(|connection| self.is_usable(connection, now));
    }
}

/// A copy of a request that changes nothing at the upstream.
fn spare_of(request: &Request<Upload>) -> Option<Request<Upload>> {
    (request.method().is_safe() && request.body().is_end_stream()).then(|| {
        let mut spare = Request::new(Upload::default());
        (*spare.method_mut(), *spare.uri_mut()) = (request.method().clone(), request.uri().clone());
        *spare.headers_mut() = request.headers().clone();
        spare
    })
}
