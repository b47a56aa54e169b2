//! A store's reply: at once, or later.

use std::{error::Error, fmt, pin::Pin, sync::Arc, time::Duration};

use tokio::{runtime::Handle, task::JoinHandle};

use super::{Verdict, failure::deadline};

pub(crate) type Pending = Pin<Box<dyn Future<Output = Result<Verdict, StoreError>> + Send>>;

/// A store's reply to [`Store::apply`](super::Store::apply). It can be awaited.
pub struct Answer(pub(crate) Reply);

#[expect(
    clippy::large_enum_variant,
    reason = "an answer that is ready must not allocate"
)]
pub(crate) enum Reply {
    Ready(Result<Verdict, StoreError>),
    Pending(Pending),
}

impl Answer {
    /// An answer that is known at once. It allocates nothing.
    #[inline]
    pub fn ready(result: Result<Verdict, StoreError>) -> Self {
        Self(Reply::Ready(result))
    }

    /// An answer that comes later. The future is dropped if the deadline passes first.
    pub fn later(
        future: impl Future<Output = Result<Verdict, StoreError>> + Send + 'static,
    ) -> Self {
        Self(Reply::Pending(Box::pin(future)))
    }

    /// Awaits the answer without boxing one that is ready.
    pub(crate) async fn resolve(self) -> Result<Verdict, StoreError> {
        match self.0 {
            Reply::Ready(result) => result,
            Reply::Pending(future) => future.await,
        }
    }

    /// Passes the result to `next`. If the answer is ready, `next` runs at once.
    pub(crate) fn then(
        self,
        next: impl FnOnce(Result<Verdict, StoreError>) -> Self + Send + 'static,
    ) -> Self {
        match self.0 {
            Reply::Ready(result) => next(result),
            Reply::Pending(answer) => Self::later(async { next(answer.await).resolve().await }),
        }
    }

    /// The answer, or an error if it takes longer than `deadline`.
    pub(crate) fn within(self, deadline: Duration) -> Self {
        match self.0 {
            Reply::Ready(_) => self,
            Reply::Pending(answer) => Self::later(deadline::within(deadline, answer)),
        }
    }

    /// Lets the call finish in the background, for a caller that cannot or need not wait.
    pub(crate) fn detach(self) -> Option<JoinHandle<Result<Verdict, StoreError>>> {
        let Reply::Pending(future) = self.0 else {
            return None;
        };
        Some(Handle::try_current().ok()?.spawn(future))
    }
}

impl IntoFuture for Answer {
    type Output = Result<Verdict, StoreError>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        match self.0 {
            Reply::Ready(result) => Box::pin(std::future::ready(result)),
            Reply::Pending(future) => future,
        }
    }
}

impl fmt::Debug for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Reply::Ready(result) => f.debug_tuple("Answer").field(result).finish(),
            Reply::Pending(_) => f.debug_tuple("Answer").finish_non_exhaustive(),
        }
    }
}

/// A store could not answer.
#[derive(Clone, Debug)]
pub struct StoreError {
    cause: Arc<dyn Error + Send + Sync>,
    is_not_applied: bool,
    /// Whether the cause is a mistake in the set-up, which waiting will not fix.
    is_mistake: bool,
}

impl StoreError {
    /// Wraps a cause or a message. It is logged, so it must hold no key and no password.
    ///
    /// The call may have run, so it is never sent again.
    pub fn new(cause: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        Self {
            cause: cause.into().into(),
            is_not_applied: false,
            is_mistake: false,
        }
    }

    /// Like `new`, for a store that knows that the call changed nothing, as when it could not connect.
    ///
    /// A refund or a late cost is then sent again when the store is back, and a request that the
    /// [failure policy](crate::OnFailure) served can be written back.
    pub fn not_applied(cause: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        Self::new(cause).applied(false)
    }

    /// The same error, with `may_have` saying whether the call may have run.
    pub(crate) fn applied(self, may_have: bool) -> Self {
        Self {
            is_not_applied: !may_have,
            ..self
        }
    }

    pub(crate) fn is_not_applied(&self) -> bool {
        self.is_not_applied
    }

    pub(crate) fn is_mistake(&self) -> bool {
        self.is_mistake
    }

    pub(crate) fn by_mistake(self, is_mistake: bool) -> Self {
        Self { is_mistake, ..self }
    }

    /// The same failure, with `context` before its message.
    pub(crate) fn after(&self, context: impl fmt::Display) -> Self {
        Self {
            cause: Self::new(format!("{context}{self}")).cause,
            ..*self
        }
    }

    /// Converts to the error that public functions return, with `context` before the message.
    pub(crate) fn into_error(self, context: impl fmt::Display) -> crate::Error {
        crate::Error::of_store(self.after(context).to_string(), !self.is_mistake())
    }
}

impl fmt::Display for StoreError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.cause.fmt(f)
    }
}

impl Error for StoreError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.cause.source()
    }
}
