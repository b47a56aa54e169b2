//! Why a request was not served.

use std::{borrow::Cow, fmt, sync::Arc};

use smallvec::{SmallVec, smallvec};

use crate::{
    Decision, Quota, Report,
    quota::Schedule,
    store::{Outcome, RuleId, Step},
    time::{Micros, NEVER, Roughly, SECOND},
};

/// Why a request was not served. `Display` says it in plain words.
///
/// An HTTP service turns it into a response. Any other service returns it as its error, boxed.
///
/// A handler can return the refusal that it gets from [`Limiter::require`](crate::Limiter::require). A
/// refusal implements `IntoResponse` and converts into an `http::Response`, and both give the response
/// that a layer would send. It is one pointer wide, so it fits well in an app's own error type.
#[derive(Clone, Debug)]
pub struct Refusal(Box<Inner>);

#[derive(Clone, Debug)]
struct Inner {
    reason: Reason,
    /// Every limit that applied. Never empty.
    statuses: Statuses,
    /// The index of the limit with the longest wait.
    worst: usize,
    report: Option<Report>,
}

/// The kind of a [`Refusal`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reason {
    /// The client is over a limit. Status 429.
    OverLimit,
    /// The service is shedding load. Status 503.
    Shed,
    /// The store failed, and the policy is [`closed`](crate::OnFailure::closed). Status 503.
    StoreUnavailable,
    /// The request has no key, and the rule [refuses](crate::MissingKey::Refuse) such requests. Status 400.
    MissingKey,
}

pub(crate) type Statuses = SmallVec<[QuotaStatus; 1]>;

/// Where a request stands with one limit.
#[derive(Clone, Debug)]
pub(crate) struct QuotaStatus {
    pub(crate) rule: Arc<RuleId>,
    /// `None` where no quota was counted.
    pub(crate) quota: Option<Quota>,
    /// Whether the rule has several quotas, so that its name alone does not identify this one.
    pub(crate) one_of_several: bool,
    pub(crate) is_banned: bool,
    pub(crate) decision: Decision,
    /// When the quota will be fully restored, as a time since the Unix epoch.
    pub(crate) whole_at: Micros,
}

impl QuotaStatus {
    /// The status for further requests like `step`, given the `outcome` on its counter.
    pub(crate) fn new(
        rule: &Arc<RuleId>,
        step: &Step,
        outcome: &Outcome,
        one_of_several: bool,
    ) -> Self {
        if step.quota.is_cap() {
            // The expiry of a cap's entries does not tell when a place will be free, so suggest one second.
            let retry_after = match outcome.decision().retry_after {
                known @ (0 | NEVER) => known,
                _ => SECOND,
            };
            return Self::bare(rule, retry_after);
        }
        Self {
            rule: rule.clone(),
            quota: Some(step.quota),
            one_of_several,
            is_banned: outcome.is_banned(),
            decision: Decision {
                remaining: step.usable(outcome),
                ..outcome.decision()
            },
            whole_at: outcome.whole_at,
        }
    }

    /// A status with no quota's figures, as for a cap.
    fn bare(rule: &Arc<RuleId>, retry_after: Micros) -> Self {
        Self {
            rule: rule.clone(),
            quota: None,
            one_of_several: false,
            is_banned: false,
            decision: Decision {
                retry_after,
                ..Decision::TRY_SOON
            },
            whole_at: 0,
        }
    }

    /// Whether the refusal could be due to load, rather than to what the client itself has done.
    pub(crate) fn may_be_for_load(&self) -> bool {
        self.decision.retry_after().is_some() && !self.is_banned
    }

    /// The limit's name for clients: the rule's, followed by the period if the rule has several.
    pub(crate) fn policy(&self) -> Cow<'_, str> {
        match self.quota {
            Some(quota) if self.one_of_several => {
                if let Some(months) = Schedule::months(quota.period) {
                    return format!("{}-{months}mo", self.rule.name).into();
                }
                format!("{}-{}s", self.rule.name, quota.period().as_secs_f64()).into()
            }
            _ => Cow::Borrowed(&self.rule.name),
        }
    }
}

impl Refusal {
    pub(crate) fn new(reason: Reason, statuses: Statuses, worst: usize) -> Self {
        Self(Box::new(Inner {
            reason,
            statuses,
            worst,
            report: None,
        }))
    }

    pub(crate) fn with_report(mut self, report: Report) -> Self {
        self.0.report = Some(report);
        self
    }

    pub(crate) fn report(&self) -> Option<&Report> {
        self.0.report.as_ref()
    }

    pub(crate) fn statuses(&self) -> &[QuotaStatus] {
        &self.0.statuses
    }

    fn worst(&self) -> &QuotaStatus {
        &self.0.statuses[self.0.worst]
    }

    /// A refusal by `rule` that involves no quota.
    pub(crate) fn bare(rule: &Arc<RuleId>, reason: Reason, can_retry: bool) -> Self {
        let status = QuotaStatus::bare(rule, if can_retry { SECOND } else { NEVER });
        Self::new(reason, smallvec![status], 0)
    }

    /// The kind of refusal.
    pub fn reason(&self) -> Reason {
        self.0.reason
    }

    /// The name of the rule that refused. If several did, the one with the longest wait.
    pub fn rule(&self) -> &str {
        &self.worst().rule.name
    }

    /// When to retry, and where the key stands with that rule.
    pub fn decision(&self) -> Decision {
        self.worst().decision
    }

    /// The quota that refused the request. Use it to tell, say, a used-up monthly quota from a brief burst.
    ///
    /// `None` if the refusal was not by a quota: under a cap, for a missing key, for a key that is
    /// [blocked by hand](crate::Handle::block), or when the store has failed.
    pub fn quota(&self) -> Option<Quota> {
        self.worst().quota.filter(|_| !self.worst().is_banned)
    }

    /// The wait in whole seconds, rounded up.
    pub(crate) fn retry_seconds(&self) -> Option<u64> {
        self.decision()
            .retry_after()
            .map(|_| self.decision().retry_after.div_ceil(SECOND))
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (rule, retry) = (self.rule(), self.retry_seconds());
        match (self.0.reason, self.worst().quota) {
            (Reason::MissingKey, _) => {
                return write!(
                    f,
                    "The limit '{rule}' needs to know the client, and the request does not say."
                );
            }
            (Reason::StoreUnavailable, _) => {
                write!(f, "The limit '{rule}' cannot be checked right now.")
            }
            (Reason::Shed, _) => write!(
                f,
                "The service is near its limit '{rule}', and is turning requests away."
            ),
            (_, Some(quota)) if retry.is_none() => {
                write!(
                    f,
                    "The request costs more than the limit '{rule}' ({}) allows at once.",
                    quota.rate()
                )
            }
            _ if self.worst().is_banned => {
                write!(f, "The client is blocked under the limit '{rule}'.")
            }
            (_, Some(quota)) => write!(f, "The limit '{rule}' ({}) is used up.", quota.rate()),
            (_, None) => write!(f, "The limit '{rule}' allows no more requests in flight."),
        }?;
        match retry {
            Some(seconds) => write!(
                f,
                " Try again in {}.",
                Roughly(seconds.saturating_mul(SECOND))
            ),
            None => f.write_str(" It can never succeed."),
        }
    }
}

impl std::error::Error for Refusal {}
