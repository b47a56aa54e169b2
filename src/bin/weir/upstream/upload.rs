//! A request's body on its way to the upstream.

use std::{
    pin::Pin,
    sync::{Arc, Mutex},
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use bytes::Bytes;
use http::StatusCode;
use http_body::{Body, Frame, SizeHint};
use tokio::{
    sync::oneshot,
    time::{Instant, Sleep},
};

use crate::{body::Inbound, error::BoxError, server::Busy, sync::lock};

/// Under `Expect: 100-continue`, how long the upstream has to invite or refuse an upload. Many servers
/// do neither, and clients themselves wait about a second.
const INVITATION_TIME: Duration = Duration::from_millis(250);

/// A request's body. The default is empty.
#[derive(Default)]
pub(crate) struct Upload(Option<Box<Flow>>);

struct Flow {
    body: Inbound,
    progress: Progress,
    /// Runs from when the request's head is sent.
    invitation: Option<Pin<Box<Sleep>>>,
    /// An upload can go on after the response has ended.
    _busy: Busy,
}

/// How an upload is going.
#[derive(Clone)]
pub(crate) struct Progress(Arc<Mutex<State>>);

struct State {
    stage: Stage,
    last_moved: Instant,
}

enum Stage {
    /// The client's body is not read, as that would tell it to continue.
    Uninvited(Option<Waker>),
    /// The upstream has refused the request, so the body never is.
    Spared,
    /// The body is about to be read. Leaving this stage drops the sender, which tells whoever waits.
    Invited(Option<oneshot::Sender<()>>),
    AwaitsUpstream,
    AwaitsClient,
    Over,
}

impl Upload {
    /// `expects` is whether the client awaits 100 Continue.
    pub(crate) fn start(body: Inbound, busy: Busy, expects: bool) -> (Self, Progress) {
        let progress = Progress(Arc::new(Mutex::new(State {
            stage: if expects {
                Stage::Uninvited(None)
            } else {
                Stage::AwaitsUpstream
            },
            last_moved: Instant::now(),
        })));
        let flow = Flow {
            body,
            progress: progress.clone(),
            invitation: None,
            _busy: busy,
        };
        (Self(Some(Box::new(flow))), progress)
    }
}

impl Flow {
    fn poll_invited(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        match &mut lock(&self.progress.0).stage {
            Stage::Uninvited(waker) => *waker = Some(cx.waker().clone()),
            Stage::Spared => return Poll::Pending,
            _ => return Poll::Ready(()),
        }
        let start = || Box::pin(tokio::time::sleep(INVITATION_TIME));
        self.invitation.get_or_insert_with(start).as_mut().poll(cx)
    }
}

impl Drop for Flow {
    fn drop(&mut self) {
        lock(&self.progress.0).stage = Stage::Over;
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let Some(flow) = &mut self.0 else {
            return Poll::Ready(None);
        };
        ready!(flow.poll_invited(cx));
        let frame = Pin::new(&mut flow.body).poll_frame(cx);
        let mut state = lock(&flow.progress.0);
        match frame {
            Poll::Ready(_) => {
                (state.stage, state.last_moved) = (Stage::AwaitsUpstream, Instant::now())
            }
            Poll::Pending => state.stage = Stage::AwaitsClient,
        }
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(|flow| flow.body.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        (self.0.as_ref()).map_or(SizeHint::with_exact(0), |flow| flow.body.size_hint())
    }
}

impl Progress {
    pub(crate) fn last_moved(&self) -> Instant {
        lock(&self.0).last_moved
    }

    /// Whether the upstream would take more, and the client has not sent it.
    pub(crate) fn awaits_client(&self) -> bool {
        matches!(lock(&self.0).stage, Stage::AwaitsClient)
    }

    pub(super) fn awaits_invitation(&self) -> bool {
        matches!(lock(&self.0).stage, Stage::Uninvited(_))
    }

    pub(super) fn is_over(&self) -> bool {
        matches!(lock(&self.0).stage, Stage::Over)
    }

    pub(super) fn invite(&self) {
        let stage = &mut lock(&self.0).stage;
        if let Stage::Uninvited(waker) = stage {
            waker.take().into_iter().for_each(Waker::wake);
            *stage = Stage::Invited(None);
        }
    }

    /// Waits for an invitation to reach the client, as none can follow the response's head.
    pub(crate) async fn invitation_sent(&self) {
        let (sender, read) = oneshot::channel();
        match &mut lock(&self.0).stage {
            Stage::Invited(waiter) => *waiter = Some(sender),
            _ => drop(sender),
        }
        let _ = tokio::time::timeout(INVITATION_TIME, read).await;
        // hyper writes it when it next reads the connection.
        tokio::task::yield_now().await;
    }

    /// A success that comes before the body, as from an echo, invites it. Any other response spares it.
    pub(super) fn is_spared_by(&self, status: StatusCode) -> bool {
        if status.is_success() {
            self.invite();
        }
        let stage = &mut lock(&self.0).stage;
        if matches!(stage, Stage::Uninvited(_)) {
            *stage = Stage::Spared;
        }
        matches!(stage, Stage::Spared)
    }
}
