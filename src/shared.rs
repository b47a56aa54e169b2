//! What a layer, its clones and all their services share.

use std::sync::Arc;

use arc_swap::ArcSwap;
use http::request::Parts;

use crate::{
    admission::{self, Admitted, NotAdmitted},
    http::rejection::Style,
    limiter::Backend,
    rule::Policy,
};

pub(crate) struct Shared<R> {
    /// A [`Handle`](crate::Handle) replaces this while requests read it.
    pub(crate) policy: ArcSwap<Policy<R>>,
    pub(crate) backend: Arc<Backend>,
    pub(crate) style: Arc<Style>,
}

impl<R> Shared<R> {
    /// `head` is the request again, if it is HTTP.
    #[inline]
    pub(crate) fn admit(&self, request: &R, head: Option<&Parts>) -> Result<Admitted, NotAdmitted> {
        let (policy, headers) = (self.policy.load(), self.style.headers);
        admission::admit(&policy, &self.backend, headers, request, head)
    }
}
