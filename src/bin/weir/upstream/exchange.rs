//! One request's dealings with the upstream, up to the head of the response.

use std::{
    io,
    sync::atomic::{AtomicU8, Ordering},
};

use http::{HeaderMap, StatusCode};
use tokio::time::Instant;

use super::Progress;
use crate::{error::BoxError, http2::Responder};

pub(crate) struct Exchange {
    pub(crate) began: Instant,
    /// `None` if the request has no body.
    pub(crate) progress: Option<Progress>,
    /// A client that can be sent interim responses.
    pub(super) responder: Option<Responder>,
    /// How many attempts may have reached the upstream. Only one task uses it, so Relaxed is enough.
    attempts: AtomicU8,
}

/// Why there is no response.
pub(crate) enum Failure {
    /// The client's body broke off.
    Upload,
    /// The upstream has said that it did nothing, and the request cannot be sent again from here.
    Unprocessed(&'static str),
    Upstream(BoxError),
}

impl Exchange {
    pub(crate) fn new(progress: Option<Progress>, responder: Option<Responder>) -> Self {
        Self {
            began: Instant::now(),
            progress,
            responder,
            attempts: AtomicU8::new(0),
        }
    }

    pub(super) fn attempt(&self) {
        self.attempts.fetch_add(1, Ordering::Relaxed);
    }

    /// The last attempt is known to have had no effect.
    pub(super) fn take_back(&self) {
        self.attempts.fetch_sub(1, Ordering::Relaxed);
    }

    pub(crate) fn may_have_arrived(&self) -> bool {
        self.attempts.load(Ordering::Relaxed) > 0
    }

    /// What to do with an interim response. `None` if no one cares for them.
    pub(super) fn on_interim(
        &self,
    ) -> Option<impl Fn(StatusCode, &HeaderMap) + Send + Sync + use<>> {
        let progress = self.progress.as_ref().filter(|it| it.awaits_invitation());
        let (progress, responder) = (progress.cloned(), self.responder.clone());
        (progress.is_some() || responder.is_some()).then_some(move |status, headers: &HeaderMap| {
            match (status, &progress, &responder) {
                (StatusCode::CONTINUE, Some(progress), _) => progress.invite(),
                (StatusCode::EARLY_HINTS, _, Some(client)) => {
                    client.inform(status, headers.clone())
                }
                _ => {}
            }
        })
    }

    /// Takes in the response's status, and says whether the upload is now never to be sent.
    pub(super) fn spares_upload(&self, status: StatusCode) -> bool {
        (self.progress.as_ref()).is_some_and(|progress| progress.is_spared_by(status))
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Upstream(error.into())
    }
}

impl From<h2::Error> for Failure {
    fn from(error: h2::Error) -> Self {
        Self::Upstream(error.into())
    }
}

impl From<hyper::Error> for Failure {
    /// hyper blames its user when the request's own body breaks off.
    fn from(error: hyper::Error) -> Self {
        if error.is_user() {
            Self::Upload
        } else {
            Self::Upstream(error.into())
        }
    }
}
