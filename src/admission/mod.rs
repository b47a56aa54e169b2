//! From a request to a decision, for any number of rules, and for HTTP and other services alike.
//!
//! The rules read a request into its `claims`. The state machine in `stages` takes those past the caps
//! (`places`), the tenants' `shares` and the store, and ends with the request `admitted` or `refused`.
//! A cap that all servers share is counted in the store (`shared_place`), and waited for as a `vacancy`.
//! A cost that may be corrected later goes on a `bill`, which a handler reaches through its `receipt`.

mod admitted;
mod bill;
pub(crate) mod claims;
mod item;
#[cfg(feature = "body-cost")]
mod measure;
mod places;
mod receipt;
mod refused;
mod shared_place;
mod shares;
mod stages;
mod vacancy;

use std::{mem, sync::Arc};

use http::request::Parts;

pub use self::receipt::{Hold, Receipt};
use self::stages::{Admission, Stage};
pub(crate) use self::{
    admitted::{Admitted, Followup},
    stages::Waiter,
};
use crate::{
    Refusal,
    http::{routes::Matches, style::Style},
    limiter::Backend,
    rule::Policy,
};

/// How many rules, and how many quotas, a request can be under without allocating.
pub(crate) const ON_STACK: usize = 4;

/// Why a request cannot go at once.
pub(crate) enum NotAdmitted {
    Refused(Refusal),
    Waiting(Box<Waiter>),
}

/// Decides on `request`. `head` is the request again, if it is HTTP. Once the rules have let it through,
/// `is_ready` is asked whether the inner service can take it.
#[inline]
pub(crate) fn admit<R>(
    policy: &Policy<R>,
    backend: &Arc<Backend>,
    style: &Style,
    (request, head): (&R, Option<&Parts>),
    is_ready: impl FnOnce() -> bool,
) -> Result<Admitted, NotAdmitted> {
    let mut admission = Admission::<ON_STACK>::new(backend);
    admission.claims.expose(policy, style);
    let mut matches = Matches::new();
    let rules = policy.matching(head, &mut matches);
    let claimed = admission.claims.read(rules, request, head);
    match claimed.and_then(|()| admission.start()) {
        Ok(stage) if matches!(stage, Stage::Admitted) && is_ready() => {
            // It holds nothing, but the compiler would call its destructor to find that out.
            mem::forget(stage);
            Ok(admission.finish())
        }
        Ok(stage) => Err(NotAdmitted::Waiting(admission.wait(stage))),
        Err(refusal) => {
            let refusal = refused::with_report(refusal, &mut admission.claims);
            Err(NotAdmitted::Refused(refusal))
        }
    }
}
