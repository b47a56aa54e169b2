//! Counting an admission, and what is left to do when the response comes.

use http::{Response, StatusCode, response};

use super::Admission;
use crate::{
    Decision, Headers, NotServed,
    http::{rejection::Detail, retry_after},
    in_flight::Permit,
    store::{Action, Nearest, Source},
    time,
};

/// Places under caps on requests in flight.
pub(crate) type Permits = Option<Box<[Permit]>>;

/// What an admitted request carries to its response.
#[derive(Default)]
pub(crate) struct Admitted {
    /// `None` if no quota was counted, or no one is shown it.
    nearest: Option<Nearest>,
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
        if detail != Detail::Nothing && self.source != Source::Open {
            let steps = &self.steps[..];
            admitted.nearest = Nearest::of(&self.outcomes, |index| steps[index].take());
            if let Some(Nearest { decision, .. }) = &mut admitted.nearest {
                *decision = decision.after_waiting(decision.delay);
            }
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
    pub(crate) fn decision(&self) -> Option<Decision> {
        self.nearest.map(|nearest| nearest.decision)
    }

    #[inline]
    pub(crate) fn write<B>(&self, response: &mut Response<B>, headers: Headers) {
        if let Some(nearest) = &self.nearest {
            headers.write_nearest(response, nearest);
        }
    }

    /// Acts on the response and writes its headers. Also returns what its body must hold.
    pub(crate) fn finish<B>(
        mut self,
        response: Response<B>,
        headers: Headers,
    ) -> (Response<B>, Permits) {
        let Some(mut admission) = self.admission.take() else {
            return (response, None);
        };
        let (head, body) = response.into_parts();
        let is_served = head.extensions.get::<NotServed>().is_none();
        admission.correct_costs(is_served.then_some(&head));
        admission.obey_provider(&head);
        let mut permits = admission
            .held
            .take()
            .map(|held| held.permits)
            .unwrap_or_default();
        for permit in &mut permits {
            permit.stop_timer(!head.status.is_server_error());
        }

        let mut response = Response::from_parts(head, body);
        if headers.lists_every_quota() {
            let waited = self.decision().map_or(0, |decision| decision.delay);
            let statuses = admission.statuses(|decision| decision.after_waiting(waited));
            headers.write(&mut response, &statuses);
        } else {
            self.write(&mut response, headers);
        }
        (response, (!permits.is_empty()).then(|| permits.into()))
    }

    /// Ends a request that will never reach the inner service.
    pub(crate) fn abandon(self) {
        if let Some(mut admission) = self.admission {
            admission.correct_costs(None);
        }
    }
}

impl Admission<'_> {
    /// For the rules that judge by the response. Without one, the request was not served, and is free.
    fn correct_costs(&mut self, response: Option<&response::Parts>) {
        for shadow in self.held.iter_mut().flat_map(|held| &mut held.shadows) {
            shadow.adjust(response);
        }
        let mut corrections = Vec::new();
        for claim in self.enforced() {
            corrections.extend(claim.limit.corrections(
                claim.charges(&self.steps),
                &self.outcomes[claim.steps.clone()],
                claim.cost,
                claim.limit.actual_cost(response, claim.cost),
            ));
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
