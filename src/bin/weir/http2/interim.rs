//! The responses to one request: any interim ones, and then the final one.

use std::{
    sync::{Arc, Mutex},
    task::{Context, Poll},
};

use bytes::Bytes;
use h2::server::SendResponse;
use http::{HeaderMap, Response, StatusCode};

use crate::sync::lock;

/// Flow control does not bound interim responses, so this does.
const MAX_INTERIM: u8 = 8;

/// Answers one HTTP/2 request. It is in the request's extensions.
#[derive(Clone)]
pub(crate) struct Responder(Arc<Mutex<Option<Unanswered>>>);

struct Unanswered {
    respond: SendResponse<Bytes>,
    interims: u8,
}

impl Responder {
    pub(crate) fn new(respond: SendResponse<Bytes>) -> Self {
        Self(Arc::new(Mutex::new(Some(Unanswered {
            respond,
            interims: 0,
        }))))
    }

    /// Sends a 1xx response, unless the final one has gone.
    pub(crate) fn inform(&self, status: StatusCode, headers: HeaderMap) {
        if let Some(Unanswered {
            respond,
            interims: sent @ ..MAX_INTERIM,
        }) = &mut *lock(&self.0)
        {
            *sent += 1;
            let mut response = Response::new(());
            (*response.status_mut(), *response.headers_mut()) = (status, headers);
            // If the client has left, the final response finds that out.
            let _ = respond.send_informational(response);
        }
    }

    /// Ready once the client has given up on the request.
    pub(crate) fn poll_cancelled(&self, cx: &mut Context<'_>) -> Poll<()> {
        (lock(&self.0).as_mut()).map_or(Poll::Pending, |it| it.respond.poll_reset(cx).map(drop))
    }

    /// The way to send the final response.
    pub(crate) fn finish(&self) -> Option<SendResponse<Bytes>> {
        lock(&self.0).take().map(|it| it.respond)
    }
}
