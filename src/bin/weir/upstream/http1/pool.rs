//! Connections that are kept for reuse.
//!
//! hyper-util's client keeps a pool for each host, and looks one up by the request's URI. With one
//! upstream a stack is enough, and costs less.

use std::{
    future::poll_fn,
    sync::{Arc, Mutex},
    time::Duration,
};

use http::Version;
use tokio::time::{Instant, sleep};

use super::connection::Connection;
use crate::{
    settings::Tuning,
    sync::lock,
    upstream::{Dialer, Failure, Progress},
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

    pub(super) async fn open(&self) -> Result<Box<Connection>, Failure> {
        let stream = self.dialer.dial(Version::HTTP_11).await?;
        Connection::open(stream, self.tuning.max_header_bytes).await
    }

    pub(super) fn take_idle(&self, now: Instant) -> Option<Box<Connection>> {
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
    pub(super) fn finish_apart(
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
