//! One connection: its streams, and whether it still answers.

use std::{
    future::poll_fn,
    io,
    pin::Pin,
    sync::{Arc, Mutex},
    task::Poll,
    time::Duration,
};

use bytes::Bytes;
use h2::{
    Ping, PingPong,
    client::{self, SendRequest},
};
use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout},
};

use crate::{http2::STREAM_WINDOW, settings::Tuning, stream::Stream, sync::lock};

/// gRPC servers end a connection that pings more often than this while they have sent nothing.
const PING_EVERY: Duration = Duration::from_secs(300);
const LEAST_PING_GAP: Duration = Duration::from_secs(1);

/// How long a pong vouches for a connection that may not be pinged again.
const TRUST_TIME: Duration = Duration::from_secs(5);
const PONG_TIMEOUT: Duration = Duration::from_secs(10);

/// The pool's hold on a connection, which closes once this is dropped and its streams have ended.
pub(super) struct Connection {
    sender: SendRequest<Bytes>,
    expires: Instant,
    health: Arc<Health>,
}

#[derive(Default)]
struct Health {
    state: Mutex<State>,
    doubted: Notify,
}

#[derive(Default)]
struct State {
    standing: Standing,
    streams: usize,
    /// Responses, and pings that were answered.
    signs_of_life: u64,
    /// When a ping was last answered, unless a response has come since.
    last_pong: Option<Instant>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Standing {
    #[default]
    Sound,
    /// It takes no new streams until a ping is answered.
    Doubted,
    Retired,
}

/// Room for one stream on a connection.
pub(crate) struct StreamPermit {
    health: Arc<Health>,
    /// The connection's count when this was taken.
    signs_of_life: u64,
}

impl Connection {
    /// Waits for the upstream's settings, so that its limit on streams is known from the start.
    pub(super) async fn open(stream: Stream, tuning: &Tuning) -> io::Result<Self> {
        let (sender, mut frames) = client::Builder::new()
            .enable_push(false)
            .initial_max_send_streams(0)
            .max_header_list_size(tuning.max_header_bytes)
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(i32::MAX as u32)
            .handshake(stream)
            .await
            .map_err(io::Error::other)?;
        let greeted = poll_fn(|cx| match Pin::new(&mut frames).poll(cx) {
            Poll::Ready(_) => Poll::Ready(Err(io::Error::other(
                "it does not speak HTTP/2, or is closing",
            ))),
            Poll::Pending if frames.max_concurrent_send_streams() > 0 => Poll::Ready(Ok(())),
            Poll::Pending => Poll::Pending,
        });
        timeout(tuning.connect_timeout, greeted).await??;

        let (health, pings) = (Arc::<Health>::default(), frames.ping_pong());
        let connection = Self {
            sender,
            expires: Instant::now() + tuning.upstream_max_age,
            health: health.clone(),
        };
        tokio::spawn(async move {
            tokio::select! {
                _ = frames => {}
                _ = health.until_silent(pings) => {
                    tracing::warn!("an HTTP/2 connection to the upstream has gone silent, and is closed");
                }
            }
            health.retire();
        });
        Ok(connection)
    }

    pub(super) fn is_spent(&self, now: Instant) -> bool {
        now >= self.expires || lock(&self.health.state).standing == Standing::Retired
    }

    pub(super) fn take_permit(&self) -> Option<(SendRequest<Bytes>, StreamPermit)> {
        let max = self.sender.current_max_send_streams();
        let mut state = lock(&self.health.state);
        (state.standing == Standing::Sound && state.streams < max).then(|| {
            state.streams += 1;
            let permit = StreamPermit {
                health: self.health.clone(),
                signs_of_life: state.signs_of_life,
            };
            (self.sender.clone(), permit)
        })
    }
}

impl Health {
    fn retire(&self) {
        lock(&self.state).standing = Standing::Retired;
    }

    /// Pings when in doubt, and now and then while there are streams.
    async fn until_silent(&self, pings: Option<PingPong>) -> Option<()> {
        let mut pings = pings?;
        loop {
            let is_doubted = timeout(PING_EVERY, self.doubted.notified()).await.is_ok();
            let State {
                streams, last_pong, ..
            } = *lock(&self.state);
            if is_doubted && last_pong.is_some() {
                // Another ping could get its streams ended, and a new connection costs little.
                self.retire();
            } else if is_doubted || streams > 0 {
                timeout(PONG_TIMEOUT, pings.ping(Ping::opaque()))
                    .await
                    .ok()?
                    .ok()?;
                self.count_pong();
                sleep(LEAST_PING_GAP).await;
            }
        }
    }

    fn count_pong(&self) {
        let mut state = lock(&self.state);
        state.signs_of_life += 1;
        state.last_pong = Some(Instant::now());
        if state.standing == Standing::Doubted {
            state.standing = Standing::Sound;
        }
    }
}

impl StreamPermit {
    pub(super) fn count_response(&self) {
        let mut state = lock(&self.health.state);
        state.last_pong = None;
        state.signs_of_life += 1;
    }

    /// The connection takes no more streams.
    pub(super) fn retire(&self) {
        self.health.retire();
    }
}

/// A request that timed out, or that its client gave up on, casts doubt on a connection that has shown
/// no sign of life since it was sent.
impl Drop for StreamPermit {
    fn drop(&mut self) {
        let mut state = lock(&self.health.state);
        state.streams -= 1;
        let is_trusted = state.signs_of_life != self.signs_of_life
            || state.last_pong.is_some_and(|at| at.elapsed() < TRUST_TIME);
        if !is_trusted && state.standing == Standing::Sound {
            state.standing = Standing::Doubted;
            self.health.doubted.notify_one();
        }
    }
}
