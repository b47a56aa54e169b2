//! Sending a body on a stream, no faster than the peer takes it.

use std::{
    error::Error,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use h2::{Reason, SendStream};
use http_body::Body;

use crate::error::{BoxError, causes};

pub(crate) struct Pump {
    stream: SendStream<Bytes>,
    /// Data that waits for the peer to make room.
    held: Option<Bytes>,
}

/// Why a body was not sent whole.
pub(crate) enum Broken {
    /// It failed, and the stream has been reset.
    Body,
    /// The peer has reset the stream, or gone.
    Stream,
}

impl From<h2::Error> for Broken {
    fn from(_: h2::Error) -> Self {
        Self::Stream
    }
}

impl Pump {
    pub(crate) fn new(stream: SendStream<Bytes>) -> Self {
        Self { stream, held: None }
    }

    /// Moves `body` along until the stream has ended.
    pub(crate) fn poll<B>(&mut self, body: &mut B, cx: &mut Context<'_>) -> Poll<Result<(), Broken>>
    where
        B: Body<Data = Bytes, Error: Into<BoxError>> + Unpin,
    {
        // Otherwise a body with nothing to send would outlive its stream.
        if self.stream.poll_reset(cx).is_ready() {
            return Poll::Ready(Err(Broken::Stream));
        }
        loop {
            if self.held.is_some() {
                ready!(self.poll_room(cx))?;
                let (data, is_last) = (self.held.take().unwrap_or_default(), body.is_end_stream());
                self.stream.send_data(data, is_last)?;
                if is_last {
                    return Poll::Ready(Ok(()));
                }
            }
            let ended = match ready!(Pin::new(&mut *body).poll_frame(cx)) {
                None => self.stream.send_data(Bytes::new(), true),
                Some(Ok(frame)) => match frame.into_trailers() {
                    Ok(trailers) => self.stream.send_trailers(trailers),
                    Err(frame) => {
                        self.held = frame.into_data().ok().filter(|data| !data.is_empty());
                        continue;
                    }
                },
                Some(Err(error)) => {
                    self.stream.send_reset(reason_for(&*error.into()));
                    return Poll::Ready(Err(Broken::Body));
                }
            };
            return Poll::Ready(Ok(ended?));
        }
    }

    /// Room for one byte will do: `h2` buffers the rest of the frame, and gives no more until it has gone.
    fn poll_room(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Broken>> {
        self.stream.reserve_capacity(1);
        while self.stream.capacity() == 0 {
            ready!(self.stream.poll_capacity(cx)).ok_or(Broken::Stream)??;
        }
        Poll::Ready(Ok(()))
    }
}

/// The other side's reason is passed on, but for those that would claim that all is well or that
/// nothing was processed.
fn reason_for(error: &(dyn Error + 'static)) -> Reason {
    let reason = causes(error).find_map(|cause| cause.downcast_ref::<h2::Error>()?.reason());
    reason
        .filter(|reason| ![Reason::NO_ERROR, Reason::REFUSED_STREAM].contains(reason))
        .unwrap_or(Reason::INTERNAL_ERROR)
}
