//! A connection of any kind: TCP, TLS or a Unix socket.

use std::{
    io, mem,
    pin::{Pin, pin},
    task::{Context, Poll},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

pub(crate) trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

pub(crate) type Stream = Box<dyn Io>;

/// A socket that lets every other task that is ready run before it answers what it has read.
///
/// Under load, requests are then parsed in one run and written in another. The code for each stays in the
/// processor's caches, and a peer is woken once for many writes. With nothing else to do, it costs one look
/// for events.
pub(crate) struct Gathering<S> {
    socket: S,
    has_read: bool,
}

impl<S> Gathering<S> {
    pub(crate) fn new(socket: S) -> Self {
        Self {
            socket,
            has_read: false,
        }
    }
}

impl<S: Io> AsyncRead for Gathering<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let result = Pin::new(&mut self.socket).poll_read(cx, buffer);
        self.has_read |= result.is_ready();
        result
    }
}

impl<S: Io> AsyncWrite for Gathering<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if mem::take(&mut self.has_read) && pin!(tokio::task::yield_now()).poll(cx).is_pending() {
            return Poll::Pending;
        }
        Pin::new(&mut self.socket).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
