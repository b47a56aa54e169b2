//! A response's body, which carries its connection.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use tokio::sync::oneshot;

use super::{Pool, connection::Connection};

pub(crate) struct Download {
    // It is dropped first, which is what tells the connection that the rest is not wanted.
    body: Incoming,
    drive: Drive,
}

/// Who drives the connection.
pub(super) enum Drive {
    /// Whoever reads the body.
    Here(Lease),
    /// A task of its own, which is told when this is dropped.
    Apart { _wanted: oneshot::Sender<()> },
}

pub(super) struct Lease {
    /// `None` only once this is being dropped.
    pub(super) connection: Option<Box<Connection>>,
    /// Where it goes afterwards, if it can be used again.
    pub(super) pool: Option<Arc<Pool>>,
}

impl Download {
    pub(super) fn new(body: Incoming, drive: Drive) -> Self {
        Self { body, drive }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some((connection, pool)) = self.connection.take().zip(self.pool.as_ref()) {
            pool.release(connection);
        }
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, hyper::Error>>> {
        let Self { body, drive } = self.get_mut();
        match drive {
            Drive::Here(Lease {
                connection: Some(connection),
                ..
            }) => connection.poll_until(cx, |_, cx| Pin::new(&mut *body).poll_frame(cx)),
            _ => Pin::new(body).poll_frame(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
