//! From a request to a decision, for any number of rules, and for HTTP and other services alike.
//!
//! An [`Admission`] goes through four stages, a file for each:
//!
//! 1. `claim`: each rule that matches reads the request.
//! 2. `decide`: the `caps` and then the store accept all the claims, or none. A fair rule first sets
//!    its reserve by the tenants' `shares`.
//! 3. `wait`: only if the store is remote, the slot is later, or the request is `queued`.
//! 4. `admitted` or `refused`: the rules count what happened, and may `report` it.
//!
//! It starts on the stack and borrows the rules, and moves to the heap only to wait. Charges that may
//! be corrected later go on a `bill`, which a handler reaches through its `receipt`.

mod admitted;
mod bill;
mod caps;
mod claim;
mod decide;
#[cfg(feature = "sidecar")]
#[allow(missing_debug_implementations, reason = "only the sidecar uses it")]
pub(crate) mod dry_run;
mod item;
mod queued;
mod receipt;
mod refused;
mod report;
mod shares;
mod wait;

use std::{borrow::Cow, collections::HashSet, mem, pin::Pin, sync::Arc};

use http::request::Parts;
use smallvec::SmallVec;

pub(crate) use self::admitted::{Admitted, Permits};
use self::claim::Claim;
pub use self::receipt::{Hold, Receipt};
use crate::{
    Refusal, Report,
    http::{routes::Matches, style::Style},
    in_flight::Permit,
    limiter::Backend,
    rule::Policy,
    store::{Outcome, Source, Step},
    time::Micros,
};

/// How many rules, and how many quotas, a request can be under without allocating.
const ON_STACK: usize = 4;

/// One request's way through its rules. `INLINE` claims and steps are held without allocating.
struct Admission<'a, const INLINE: usize = 0> {
    backend: Cow<'a, Arc<Backend>>,
    claims: SmallVec<[Claim<'a>; INLINE]>,
    /// One for each quota of each claim. Those of shadow rules come last.
    steps: SmallVec<[Step; INLINE]>,
    /// One for each step that is enforced, which the store decides together.
    outcomes: SmallVec<[Outcome; INLINE]>,
    source: Source,
    /// Whether every claim so far is on a rule that [is plain](crate::rule::Limit::is_plain).
    is_plain: bool,
    /// Whether any claim has a tenant.
    is_fair: bool,
    /// Whether it may book a slot on a quota that is shared fairly.
    has_turn: bool,
    /// If the response gets one. Until the request is decided, it has only the rules that found no key.
    report: Option<Report>,
    /// For slots and in lines.
    waited: Micros,
    permits: Vec<Permit>,
    /// The names of the layer's rules, if its handlers get receipts.
    receipt_for: Option<Arc<HashSet<String>>>,
}

pub(crate) type Deciding = Pin<Box<dyn Future<Output = Result<Admitted, Refusal>> + Send>>;

/// Why a request cannot go at once.
pub(crate) enum NotAdmitted {
    Refused(Refusal),
    /// The store has not answered yet, or the slot has not come.
    Waiting(Deciding),
}

impl From<Refusal> for NotAdmitted {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

/// Decides on `request`. `head` is the request again, if it is HTTP.
#[inline]
pub(crate) fn admit<R>(
    policy: &Policy<R>,
    backend: &Arc<Backend>,
    style: &Style,
    request: &R,
    head: Option<&Parts>,
) -> Result<Admitted, NotAdmitted> {
    let mut admission = Admission::<ON_STACK>::new(policy, backend, style);
    let mut matches = Matches::new();
    let mut rules = policy.matching(head, &mut matches);
    while let Some(rule) = rules.next() {
        if let Err(refusal) = admission.claim(rule, request, head) {
            return Err(admission
                .explain_early(refusal, rules, request, head)
                .into());
        }
    }
    match admission
        .decide()
        .map_err(|refusal| admission.explain(refusal))?
    {
        None => Ok(admission.admit(style.detail())),
        Some(wait) => Err(NotAdmitted::Waiting(admission.wait(wait, style.detail()))),
    }
}

impl<'a, const INLINE: usize> Admission<'a, INLINE> {
    #[inline]
    fn new<R>(policy: &Policy<R>, backend: &'a Arc<Backend>, style: &Style) -> Self {
        Self {
            backend: Cow::Borrowed(backend),
            claims: SmallVec::new(),
            steps: SmallVec::new(),
            outcomes: SmallVec::new(),
            source: Source::Store,
            is_plain: !style.expose_receipt && !style.expose_report,
            is_fair: false,
            has_turn: false,
            report: style.expose_report.then(Report::default),
            waited: 0,
            permits: Vec::new(),
            receipt_for: style.expose_receipt.then(|| policy.names().clone()),
        }
    }

    /// Moves everything to the heap, with no room to spare, as thousands may be waiting.
    #[cold]
    fn take_owned(&mut self) -> Admission<'static> {
        let claims: Vec<_> = self.claims.drain(..).map(Claim::into_owned).collect();
        Admission {
            backend: Cow::Owned(Arc::clone(&self.backend)),
            claims: claims.into_boxed_slice().into_vec().into(),
            steps: self.steps.to_vec().into(),
            outcomes: self.outcomes.to_vec().into(),
            source: self.source,
            is_plain: self.is_plain,
            is_fair: self.is_fair,
            has_turn: self.has_turn,
            report: self.report.take(),
            waited: self.waited,
            permits: mem::take(&mut self.permits),
            receipt_for: self.receipt_for.take(),
        }
    }
}
