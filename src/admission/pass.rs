//! What an admitted request carries to its response.

use http::{StatusCode, response};

use super::{plan::Plan, shadow::Shadow};
use crate::{
    Decision, Headers,
    http::retry_after,
    in_flight::Permit,
    limiter::Engine,
    store::{Action, Verdict},
    time::{self, Micros},
};

/// Places under caps on requests in flight.
pub(crate) type Permits = Option<Box<[Permit]>>;

#[derive(Default)]
pub(crate) struct Pass {
    /// `None` if no quota was counted.
    pub(crate) decision: Option<Decision>,
    pub(super) sequel: Option<Box<Sequel>>,
}

/// Kept only for a request that has more to do than write the usual headers.
pub(super) struct Sequel {
    pub(super) engine: Engine,
    pub(super) plan: Plan,
    pub(super) verdict: Verdict,
    pub(super) waited: Micros,
    pub(super) permits: Vec<Permit>,
    pub(super) shadows: Vec<Shadow>,
}

impl Pass {
    #[inline]
    pub(super) fn plain(decision: Decision) -> Self {
        Self {
            decision: Some(decision),
            sequel: None,
        }
    }

    /// Whether there is more to do with the response than write the usual headers.
    #[inline]
    pub(crate) fn has_sequel(&self) -> bool {
        self.sequel.is_some()
    }

    /// Acts on the response and writes its headers. Returns what its body must hold.
    pub(crate) fn finish(self, response: &mut response::Parts, headers: Headers) -> Permits {
        let permits = self
            .sequel
            .and_then(|sequel| sequel.finish(response, headers));
        if let Some(decision) = &self.decision {
            headers.write_decision(&mut response.headers, decision);
        }
        permits
    }
}

impl Sequel {
    fn finish(mut self: Box<Self>, response: &mut response::Parts, headers: Headers) -> Permits {
        self.permits
            .iter_mut()
            .for_each(|permit| permit.stop_timer(!response.status.is_server_error()));
        self.shadows
            .iter_mut()
            .for_each(|shadow| shadow.adjust(response));
        self.correct_costs(response);
        self.obey_provider(response);
        if headers.needs_standings() {
            let standings = self.plan.standings(&self.verdict, |decision| {
                decision.after_waiting(self.waited)
            });
            headers.write(&mut response.headers, &standings);
        }
        (!self.permits.is_empty()).then(|| self.permits.into())
    }

    fn correct_costs(&self, response: &response::Parts) {
        let mut corrections = Vec::new();
        for (line, range) in self.plan.enforced() {
            if let Some(adjust) = &line.terms.options.adjust {
                let (charges, outcomes) = (
                    &self.plan.charges[range.clone()],
                    &self.verdict.outcomes[range],
                );
                corrections.extend(line.corrections(
                    charges,
                    outcomes,
                    adjust(response, line.cost),
                ));
            }
        }
        self.engine.backend.amend(self.verdict.source, &corrections);
    }

    fn obey_provider(&self, response: &response::Parts) {
        if !matches!(
            response.status,
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE
        ) {
            return;
        }
        let Some(pause) = retry_after::parse(&response.headers, || self.engine.clock.now()) else {
            return;
        };
        let pauses: Vec<_> = (self.plan.enforced())
            .map(|(line, range)| (time::span(pause).min(line.terms.options.max_pause), range))
            .filter(|&(pause, _)| pause > 0)
            .map(|(pause, range)| self.plan.charges[range.start].with(Action::Pause(pause)))
            .collect();
        self.engine.backend.amend(self.verdict.source, &pauses);
    }
}
