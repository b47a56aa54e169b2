//! Counting an admission, and what is left to do when the response comes.

use http::{HeaderMap, StatusCode, response};

use super::Admission;
use crate::{
    Decision, Headers,
    http::{rejection::Detail, retry_after},
    in_flight::Permit,
    store::{Action, Outcome, Source},
    time::{self, Micros},
};

/// Places under caps on requests in flight.
pub(crate) type Permits = Option<Box<[Permit]>>;

/// What an admitted request carries to its response.
#[derive(Default)]
pub(crate) struct Admitted {
    /// `None` if no quota was counted, or no one is shown it.
    pub(crate) decision: Option<Decision>,
    /// When the quota that `decision` describes is whole, since the Unix epoch.
    whole_at: Micros,
    /// Kept only if there is more to do with the response than describe one quota in its headers.
    admission: Option<Box<Admission<'static>>>,
}

impl<const INLINE: usize> Admission<'_, INLINE> {
    /// Ends an admission whose claims have all been accepted, and whose wait, if it has queued, is over.
    #[inline]
    pub(super) fn admit(&mut self, detail: Detail, has_queued: bool) -> Admitted {
        let mut is_needed = detail == Detail::EveryQuota && !self.outcomes.is_empty();
        for claim in &self.claims {
            if claim.is_shadow() {
                claim.run_in_shadow(&self.steps, &self.backend, &mut self.held);
            } else {
                let outcomes = if has_queued {
                    &self.outcomes[claim.steps.clone()]
                } else {
                    &[]
                };
                claim.limit.admit(outcomes, claim.priority);
                is_needed |= claim.limit.options.reads_response();
            }
        }
        let mut admitted = Admitted::default();
        if detail != Detail::Nothing
            && self.source != Source::Open
            && let Some((decision, whole_at)) = Outcome::nearest(&self.outcomes)
        {
            admitted.decision = Some(decision.after_waiting(decision.delay));
            admitted.whole_at = whole_at;
        }
        if is_needed || self.held.is_some() {
            admitted.admission = Some(Box::new(self.take_owned()));
        }
        admitted
    }
}

impl Admitted {
    /// Whether the response must go to [`finish`](Self::finish), instead of just having its headers
    /// [written](Self::write).
    #[inline]
    pub(crate) fn reads_response(&self) -> bool {
        self.admission.is_some()
    }

    #[inline]
    pub(crate) fn write(&self, map: &mut HeaderMap, headers: Headers) {
        if let Some(decision) = &self.decision {
            headers.write_nearest(map, decision, self.whole_at);
        }
    }

    /// Acts on the response and writes its headers. Returns what its body must hold.
    pub(crate) fn finish(mut self, response: &mut response::Parts, headers: Headers) -> Permits {
        let mut admission = self.admission.take()?;
        let mut held = admission.held.take().map(|held| *held).unwrap_or_default();
        for permit in &mut held.permits {
            permit.stop_timer(!response.status.is_server_error());
        }
        for shadow in &mut held.shadows {
            shadow.adjust(response);
        }
        admission.correct_costs(response);
        admission.obey_provider(response);
        if headers.lists_every_quota() {
            let waited = self.decision.map_or(0, |decision| decision.delay);
            let statuses = admission.statuses(|decision| decision.after_waiting(waited));
            headers.write(&mut response.headers, &statuses);
        } else {
            self.write(&mut response.headers, headers);
        }
        (!held.permits.is_empty()).then(|| held.permits.into())
    }
}

impl Admission<'_> {
    fn correct_costs(&self, response: &response::Parts) {
        let mut corrections = Vec::new();
        for claim in self.enforced() {
            if let Some(adjust) = &claim.limit.options.adjust {
                corrections.extend(claim.limit.corrections(
                    claim.charges(&self.steps),
                    &self.outcomes[claim.steps.clone()],
                    claim.cost,
                    adjust(response, claim.cost),
                ));
            }
        }
        self.backend.amend(self.source, &corrections);
    }

    fn obey_provider(&self, response: &response::Parts) {
        if !matches!(
            response.status,
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE
        ) {
            return;
        }
        let Some(pause) = retry_after::parse(&response.headers, || self.backend.clock.now()) else {
            return;
        };
        let pauses: Vec<_> = (self.enforced())
            .map(|claim| (claim, time::span(pause).min(claim.limit.options.max_pause)))
            .filter(|&(_, pause)| pause > 0)
            .filter_map(|(claim, pause)| {
                Some(
                    claim
                        .charges(&self.steps)
                        .next()?
                        .with(Action::Pause(pause)),
                )
            })
            .collect();
        self.backend.amend(self.source, &pauses);
    }
}
