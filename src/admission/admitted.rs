//! Counting an admission, and what is left to do when the response comes.

use std::{collections::HashSet, sync::Arc, time::Duration};

use http::{Extensions, Response};

use super::{Admission, Receipt, bill::Bill, claim::Claim, item::Item};
use crate::{
    Decision, Headers, NotServed, Report, RuleOutcome,
    http::{retry_after, style::Detail},
    in_flight::Permit,
    refusal::QuotaStatus,
    rule::Limit,
    rule_outcome::Trial,
    store::{Nearest, Outcome, Source, Step, Verdict},
    telemetry,
    time::Micros,
};

/// Places under caps on requests in flight.
pub(crate) type Permits = Option<Arc<[Permit]>>;

/// What an admitted request carries to its response.
#[derive(Default)]
pub(crate) struct Admitted {
    /// `None` if no quota was counted, or no one is shown it.
    nearest: Option<Nearest>,
    /// `None` if there is no more to do with the response than describe one quota in its headers.
    followup: Option<Box<Followup>>,
}

/// What is left to do once a request has been admitted.
#[derive(Default)]
struct Followup {
    bill: Option<Arc<Bill>>,
    permits: Permits,
    /// For headers that list every quota.
    statuses: Vec<QuotaStatus>,
    /// For a receipt: the names of the layer's rules.
    rules: Option<Arc<HashSet<String>>>,
    report: Option<Report>,
}

impl<const INLINE: usize> Admission<'_, INLINE> {
    /// Ends an admission whose claims have all been accepted, and whose waits are over.
    #[inline]
    pub(super) fn admit(&mut self, detail: Detail) -> Admitted {
        if telemetry::ENABLED {
            for claim in self.claims.iter().filter(|claim| !claim.is_shadow()) {
                claim.limit.admit(self.delay_by(claim), claim.priority);
            }
        }
        let mut admitted = Admitted::default();
        if detail != Detail::Nothing && self.source != Source::Open {
            let steps = &self.steps[..];
            admitted.nearest = Nearest::of(&self.outcomes, |index| steps[index].take());
            if let Some(Nearest { decision, .. }) = &mut admitted.nearest {
                *decision = decision.after_waiting(decision.delay);
                decision.delay = self.waited;
            }
        }
        if !self.is_plain || detail == Detail::EveryQuota {
            admitted.followup = self.followup(detail);
        }
        admitted
    }

    /// How long the rule of `claim`, which is enforced, made the request wait.
    #[inline]
    pub(super) fn delay_by(&self, claim: &Claim<'_>) -> Micros {
        match self.waited {
            waited if waited == 0 || claim.has_queued => waited,
            _ => Outcome::longest_delay(&self.outcomes[claim.steps.clone()]),
        }
    }

    #[cold]
    fn followup(&mut self, detail: Detail) -> Option<Box<Followup>> {
        let (mut items, mut report) = (Vec::new(), self.report.take());
        if let Some(Report(rulings)) = &mut report {
            rulings.reserve_exact(self.claims.len());
        }
        for claim in &self.claims {
            let (limit, steps) = (&claim.limit, &self.steps[claim.steps.clone()]);
            let trial = match &limit.local.cap {
                Some(cap) if claim.is_shadow() => {
                    match claim.demand(cap, &self.backend.clock).enter(false) {
                        Some(permit) => {
                            self.permits.push(permit);
                            limit.admit(0, claim.priority);
                            Some(Some(0))
                        }
                        None => {
                            drop(claim.refuse_place());
                            Some(None)
                        }
                    }
                }
                None if claim.is_shadow() => {
                    let trial = self.try_in_shadow(claim, limit, steps, &mut items);
                    limit.rehearsal.as_ref().map_or(trial, |rehearsal| {
                        let steps =
                            rehearsal.steps_like(steps, &claim.key, claim.cost, claim.priority);
                        self.try_in_shadow(claim, rehearsal, &steps, &mut items)
                    })
                }
                cap => {
                    if cap.is_none() && (limit.reads_response() || self.receipt_for.is_some()) {
                        let paid = (self.source, &self.outcomes[claim.steps.clone()]);
                        items.push(claim.item(limit, steps, Some(paid)));
                    }
                    Some(Some(self.delay_by(claim)))
                }
            };
            if let Some(Report(rulings)) = &mut report {
                let delay = trial.flatten().unwrap_or(0);
                rulings.push(claim.ruling(trial.map(RuleOutcome::of_trial), delay));
            }
        }
        self.permits.iter_mut().for_each(Permit::start_timer);
        let bill = (!items.is_empty()).then(|| Bill::open(&self.backend, items));
        let mut followup = Followup {
            report,
            bill,
            permits: (!self.permits.is_empty()).then(|| self.permits.drain(..).collect()),
            rules: self.receipt_for.take(),
            statuses: Vec::new(),
        };
        if detail == Detail::EveryQuota {
            let waited = Outcome::longest_delay(&self.outcomes);
            followup.statuses = self
                .statuses(|decision| decision.after_waiting(waited))
                .into_vec();
        }
        let is_empty =
            followup.bill.is_none() && followup.permits.is_none() && followup.rules.is_none();
        (!is_empty || followup.report.is_some() || !followup.statuses.is_empty())
            .then(|| Box::new(followup))
    }

    /// A shadow rule is tried by itself, on a request that the others have admitted. Unless the answer
    /// comes at once and nothing will correct it, that is left to an item on the bill.
    fn try_in_shadow(
        &self,
        claim: &Claim<'_>,
        limit: &Arc<Limit>,
        steps: &[Step],
        items: &mut Vec<Item>,
    ) -> Option<Trial> {
        let is_final = !limit.reads_response() && self.receipt_for.is_none();
        let Some(store) = self.backend.memory().filter(|_| is_final) else {
            items.push(claim.item(limit, steps, None));
            return None;
        };
        let mut verdict = Verdict::blank(steps.len());
        store.decide(steps, &mut verdict.outcomes);
        Some(limit.count_in_shadow(&verdict.outcomes, claim.priority))
    }
}

impl Admitted {
    /// Whether the response must go to [`finish`](Self::finish), instead of just having its headers
    /// [written](Self::write).
    #[inline]
    pub(crate) fn reads_response(&self) -> bool {
        self.followup.is_some()
    }

    #[inline]
    pub(crate) fn decision(&self) -> Option<Decision> {
        self.nearest.map(|nearest| nearest.decision)
    }

    /// Gives the request's handler a receipt, if the layer exposes them.
    #[inline]
    pub(crate) fn expose_receipt(&self, extensions: &mut Extensions) {
        if let Some(followup) = &self.followup {
            followup.expose_receipt(extensions);
        }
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
        let (followup, (head, body)) = (
            self.followup.take().unwrap_or_default(),
            response.into_parts(),
        );
        if let Some(bill) = &followup.bill {
            bill.adjust(
                head.extensions
                    .get::<NotServed>()
                    .is_none()
                    .then_some(&head),
            );
            if let Some(asked) = retry_after::asked(head.status, &head.headers, || bill.now()) {
                bill.pause(asked);
            }
        }
        for permit in followup.permits.iter().flat_map(|permits| &**permits) {
            permit.stop_timer(!head.status.is_server_error());
        }
        let mut response = Response::from_parts(head, body);
        if let Some(mut report) = followup.report {
            if let Some(bill) = &followup.bill {
                bill.complete(&mut report);
            }
            match response.extensions_mut().get_mut::<Report>() {
                Some(inner) => inner.0.append(&mut report.0),
                None => drop(response.extensions_mut().insert(report)),
            }
        }
        headers.write(&mut response, &followup.statuses);
        self.write(&mut response, headers);
        (response, followup.permits)
    }

    /// Obeys a provider that is not spoken to in `http`'s types. `asked` reads its response.
    pub(crate) fn pause(&self, asked: impl FnOnce() -> Option<Duration>) {
        if let Some(bill) = self
            .followup
            .as_ref()
            .and_then(|followup| followup.bill.as_ref())
            && let Some(asked) = asked()
        {
            bill.pause(asked);
        }
    }

    /// Ends a request that will never reach the inner service.
    pub(crate) fn abandon(self) {
        if let Some(bill) = self.followup.and_then(|followup| followup.bill) {
            bill.adjust(None);
        }
    }
}

impl Followup {
    #[cold]
    fn expose_receipt(&self, extensions: &mut Extensions) {
        if let Some(rules) = &self.rules {
            let (bill, outer) = (self.bill.clone(), extensions.remove());
            extensions.insert(Receipt::new(
                rules.clone(),
                bill,
                self.permits.as_ref(),
                outer,
            ));
        }
    }
}
