//! An upload that can start again.

use std::{
    mem,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body, Frame};

use crate::{error::BoxError, upstream::Upload};

/// The most of a body that is kept, until the response's head comes.
const MAX_BYTES: usize = 64 << 10;

pub(super) struct Kept {
    upload: Upload,
    /// What has been read so far. `None` once that is too much, or no longer needed.
    read: Option<Part>,
    /// What is to be sent again, before any more is read.
    owed: Part,
}

/// Frames are copied, as each would keep a whole read buffer alive.
#[derive(Clone, Default)]
struct Part {
    data: Vec<u8>,
    trailers: Option<HeaderMap>,
}

impl Kept {
    pub(super) fn new(upload: Upload) -> Self {
        Self {
            upload,
            read: Some(Part::default()),
            owed: Part::default(),
        }
    }

    /// Goes back to the start, if that is still possible.
    pub(super) fn rewind(&mut self) -> bool {
        self.read.clone().map(|read| self.owed = read).is_some()
    }

    pub(super) fn stop_keeping(&mut self) {
        self.read = None;
    }

    fn keep(&mut self, frame: &Frame<Bytes>) {
        let data = frame.data_ref().map_or(&[][..], |data| data);
        self.read
            .take_if(|read| read.data.len() + data.len() > MAX_BYTES);
        if let Some(read) = &mut self.read {
            read.data.extend_from_slice(data);
            read.trailers = frame.trailers_ref().cloned();
        }
    }
}

impl Body for Kept {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if !self.owed.data.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(mem::take(&mut self.owed.data).into()))));
        }
        if let Some(trailers) = self.owed.trailers.take() {
            return Poll::Ready(Some(Ok(Frame::trailers(trailers))));
        }
        let frame = ready!(Pin::new(&mut self.upload).poll_frame(cx)?);
        match &frame {
            Some(frame) => self.keep(frame),
            None => self.upload = Upload::default(),
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.owed.data.is_empty() && self.owed.trailers.is_none() && self.upload.is_end_stream()
    }
}
