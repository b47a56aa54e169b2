//! A socket that lets a client read a response which comes before it has sent its whole request.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
    time::{Instant, Sleep},
};

use super::registry::Registration;

/// How long to go on reading from a client after the last response, in all and between reads.
const LINGER: Duration = Duration::from_secs(10);
const LINGER_GAP: Duration = Duration::from_millis(500);

/// A client's socket. It holds the connection's registration, which so lasts through a WebSocket too.
pub(super) struct Socket {
    stream: TcpStream,
    registration: Registration,
    /// When to stop, and the wait for the next bytes.
    lingering: Option<(Instant, Pin<Box<Sleep>>)>,
}

impl Socket {
    pub(super) fn new(stream: TcpStream, registration: Registration) -> Self {
        Self {
            stream,
            registration,
            lingering: None,
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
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
        let result = ready!(Pin::new(&mut self.stream).poll_write(cx, bytes));
        self.registration.activity.on_write();
        Poll::Ready(result)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    /// Closing with input unread resets the connection, and a client that is still sending a refused
    /// upload would see that instead of its 429. So the rest is read and thrown away.
    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self {
            stream,
            registration,
            lingering,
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
