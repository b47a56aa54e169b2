//! What a layer, its clones and all their services share.

use std::sync::Arc;

use http::request::Parts;

use crate::{
    admission::{self, Admitted, NotAdmitted},
    http::style::Style,
    limiter::Backend,
    rule::LivePolicy,
};

pub(crate) struct Shared<R> {
    pub(crate) policy: LivePolicy<R>,
    pub(crate) backend: Arc<Backend>,
    pub(crate) style: Arc<Style>,
}

impl<R> Shared<R> {
    /// See [`admission::admit`].
    #[inline]
    pub(crate) fn admit(
        &self,
        request: (&R, Option<&Parts>),
        is_ready: impl FnOnce() -> bool,
    ) -> Result<Admitted, NotAdmitted> {
        let mut guard = None;
        let policy = self.policy.borrow(&mut guard);
        admission::admit(policy, &self.backend, &self.style, request, is_ready)
    }
}
