//! Verifying bearer tokens, so that rules can read their claims.
//!
//! This is not authentication. A request with an invalid token has no claims, but is still passed on.

mod cache;
mod key_set;
mod source;
mod verifier;

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use arc_swap::ArcSwapOption;
use http::{Request, header::AUTHORIZATION};
use tower_service::Service;
use tower_weir::__sidecar::bearer;

pub(crate) use self::{source::read_file, verifier::Verifier};

/// The verifier for the current rules. It is empty if no rule reads a claim.
pub(crate) type Current = Arc<ArcSwapOption<Verifier>>;

/// Puts the claims of each request's token in its extensions.
pub(crate) struct Verified<S> {
    pub(crate) inner: S,
    pub(crate) verifier: Current,
}

impl<S: Service<Request<B>>, B> Service<Request<B>> for Verified<S> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = S::Future;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, mut request: Request<B>) -> S::Future {
        if let Some(verifier) = &*self.verifier.load()
            && let Some(token) = request.headers().get(AUTHORIZATION).and_then(bearer)
            && let Some(claims) = verifier.claims(token)
        {
            request.extensions_mut().insert(claims);
        }
        self.inner.call(request)
    }
}
