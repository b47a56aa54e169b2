//! A socket with a lingering close, so that a client can read a response that is sent
//! before its request ends.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::{Instant, Sleep},
};

use super::{Activity, registry::Registration};
use crate::stream::Stream;

/// How long to keep reading from a client after the last response: `LINGER` in total, and
/// `LINGER_GAP` between reads.
const LINGER: Duration = Duration::from_secs(10);
const LINGER_GAP: Duration = Duration::from_millis(500);

/// A client's socket. It owns the connection's registration, so the connection stays registered after
/// an upgrade to WebSocket.
pub(super) struct Socket {
    stream: Stream,
    /// Bytes that were read from the stream and put back. The next read returns them first.
    unread: Option<Bytes>,
    registration: Registration,
    /// During a lingering close, the overall deadline and the timer for the next read.
    lingering: Option<(Instant, Pin<Box<Sleep>>)>,
}

impl Socket {
    pub(super) fn new(stream: Stream, registration: Registration) -> Self {
        Self {
            stream,
            unread: None,
            registration,
            lingering: None,
        }
    }

    pub(super) fn activity(&self) -> &Arc<Activity> {
        &self.registration.activity
    }

    pub(super) fn put_back(&mut self, bytes: Bytes) {
        self.unread = Some(bytes);
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if let Some(mut unread) = self.unread.take() {
            buffer.put_slice(&unread.split_to(unread.len().min(buffer.remaining())));
            self.unread = (!unread.is_empty()).then_some(unread);
            return Poll::Ready(Ok(()));
        }
        let result = ready!(Pin::new(&mut self.stream).poll_read(cx, buffer));
        self.registration.activity.on_read();
        Poll::Ready(result)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let result = Pin::new(&mut self.stream).poll_write(cx, bytes);
        self.registration.activity.on_write(result.is_pending());
        result
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    /// Closing a socket with unread input resets the connection. A client that is still sending a refused
    /// upload would see the reset instead of its 429. So the rest of the input is read and discarded.
    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self {
            stream,
            registration,
            lingering,
            ..
        } = self.get_mut();
        if lingering.is_none() {
            ready!(Pin::new(&mut *stream).poll_shutdown(cx))?;
            if !registration.activity.may_be_uploading() {
                return Poll::Ready(Ok(()));
            }
        }
        let (until, gap) = lingering.get_or_insert_with(|| {
            (
                Instant::now() + LINGER,
                Box::pin(tokio::time::sleep(LINGER_GAP)),
            )
        });
        let mut scrap = [0; 16 << 10];
        loop {
            let mut buffer = ReadBuf::new(&mut scrap);
            match Pin::new(&mut *stream).poll_read(cx, &mut buffer) {
                Poll::Pending => return gap.as_mut().poll(cx).map(Ok),
                Poll::Ready(Ok(())) if !buffer.filled().is_empty() && Instant::now() < *until => {
                    gap.as_mut().reset(Instant::now() + LINGER_GAP);
                }
                Poll::Ready(_) => return Poll::Ready(Ok(())),
            }
        }
    }
}
