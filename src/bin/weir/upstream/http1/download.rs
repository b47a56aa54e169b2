//! A response's body, which carries its connection.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;

use super::{Pool, connection::Connection};

pub(crate) struct Download {
    // It is dropped first, which is what tells the connection that the rest is not wanted.
    body: Incoming,
    lease: Lease,
}

struct Lease {
    /// `None` if a task of its own drives it.
    connection: Option<Box<Connection>>,
    /// Where it goes afterwards.
    pool: Option<Arc<Pool>>,
}

impl Download {
    pub(super) fn new(
        body: Incoming,
        connection: Option<Box<Connection>>,
        pool: Option<Arc<Pool>>,
    ) -> Self {
        Self {
            body,
            lease: Lease { connection, pool },
        }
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
        let Self { body, lease } = self.get_mut();
        match &mut lease.connection {
            Some(connection) => {
                connection.poll_until(cx, |_, cx| Pin::new(&mut *body).poll_frame(cx))
            }
            None => Pin::new(body).poll_frame(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
