//! Counting an admission, and what is left to do when the response comes.

use std::{collections::HashSet, iter, sync::Arc, time::Duration};

use bytes::Bytes;
use http::{Response, request::Parts};
use http_body::Frame;
use smallvec::SmallVec;

#[cfg(feature = "body-cost")]
use super::measure::Measure;
use super::{
    ON_STACK, Receipt,
    bill::Bill,
    claims::{Claim, Claims},
    item::Item,
    places::{self, Place},
    refused,
};
use crate::{
    Headers, NotServed, Report, RuleOutcome,
    http::{
        retry_after,
        style::{Detail, Style},
    },
    limiter::{Backend, Held},
    refusal::QuotaStatus,
    rule::Limit,
    rule_outcome::Trial,
    store::{Nearest, Outcome, Source, Step, Verdict},
    telemetry,
    time::Micros,
};

/// What an admitted request carries to its response.
#[derive(Default)]
pub(crate) struct Admitted {
    /// `None` if no quota was counted, or no one is shown it.
    nearest: Option<Nearest>,
    /// `None` if there is no more to do with the response than describe one quota in its headers.
    followup: Option<Box<Followup>>,
}

/// What is left to do once a request has been admitted. Its response's body holds what lasts until that ends.
#[derive(Default)]
pub(crate) struct Followup {
    #[cfg(feature = "body-cost")]
    measures: Vec<Measure>,
    bill: Option<Arc<Bill>>,
    /// Places under caps on requests in flight. They are dropped after the costs are settled, so that the
    /// next in line finds those counted.
    permits: Option<Arc<[Place]>>,
    /// What the headers are made from, if the bill can change them.
    figures: (Vec<Step>, Vec<Outcome>),
    /// For headers that list every quota.
    statuses: Vec<QuotaStatus>,
    /// For a receipt: the names of the layer's rules.
    rules: Option<Arc<HashSet<String>>>,
    report: Option<Report>,
}

impl Admitted {
    /// Counts a request that every rule has let through. If it had to wait, `kept` has its charges.
    #[inline]
    pub(super) fn new<const N: usize>(
        claims: &mut Claims<'_, N>,
        permits: &mut Vec<Place>,
        kept: &[Held],
        backend: &Arc<Backend>,
        waited: Micros,
    ) -> Self {
        for claim in claims.list.iter().filter(|_| telemetry::ENABLED) {
            let limit: &Limit = &claim.limit;
            if !limit.options.shadow {
                limit.count_admission(claim.waited, &claim.key, claim.priority);
            }
        }
        let mut admitted = Self::default();
        if claims.detail != Detail::Nothing && claims.source != Source::Open {
            admitted.nearest = Nearest::of(&claims.outcomes, &claims.steps);
            if let (Some(nearest), 1..) = (&mut admitted.nearest, waited) {
                nearest.decision.delay = waited;
            }
        }
        let has_more_to_do = || {
            let lasts = |it: &Claim<'_>| it.is_shadow() || it.limit.reads_response();
            let is_exposed = claims.report.is_some() || claims.receipt.is_some();
            is_exposed || !permits.is_empty() || claims.list.iter().any(lasts)
        };
        if claims.detail == Detail::EveryQuota || (!claims.are_plain && has_more_to_do()) {
            admitted.followup = Followup::new(claims, permits, kept, backend);
        }
        admitted
    }

    /// Whether the response must go to [`finish`](Self::finish), instead of just having its headers
    /// [written](Self::write).
    #[inline]
    pub(crate) fn reads_response(&self) -> bool {
        self.followup.is_some()
    }

    /// Gets the request ready for the inner service.
    #[inline(always)]
    pub(crate) fn prepare(&self, request: &mut Parts, style: &Style) {
        if let Some(nearest) = self.nearest.as_ref().filter(|_| style.expose_decision) {
            request.extensions.insert(nearest.decision);
        }
        if let Some(followup) = &self.followup {
            followup.prepare(request);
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
    ) -> (Response<B>, Option<Box<Followup>>) {
        let (mut followup, (head, body)) = (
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
        #[cfg(feature = "body-cost")]
        (followup.measures).retain_mut(|measure| measure.read_head(&head.headers));
        if let (Some(new), Some(old)) = (followup.settle_figures(), &mut self.nearest) {
            let delay = old.decision.delay;
            *old = new;
            old.decision.delay = delay;
        }
        for place in followup.permits.iter().flat_map(|places| &**places) {
            match (place, &mut followup.report) {
                (Place::Local(permit), _) => permit.stop_timer(!head.status.is_server_error()),
                (Place::Shared(place), Some(report)) => place.complete(report),
                (Place::Shared(_), None) => {}
            }
        }
        let mut response = Response::from_parts(head, body);
        if let Some(mut report) = followup.report.take() {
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
        followup.bill = None;
        (response, followup.needs_body().then_some(followup))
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
}

impl Followup {
    /// `None` if there is nothing to do. This also tries the shadow rules.
    #[cold]
    fn new<const N: usize>(
        claims: &mut Claims<'_, N>,
        permits: &mut Vec<Place>,
        kept: &[Held],
        backend: &Arc<Backend>,
    ) -> Option<Box<Self>> {
        let (mut items, mut report) = (Vec::new(), claims.report.take());
        let has_receipt = claims.receipt.is_some();
        for claim in &claims.list {
            let (limit, steps) = (&claim.limit, &claims.steps[claim.steps.clone()]);
            let trial = match &limit.local.cap {
                Some(cap) if claim.is_shadow() => {
                    let permit = places::on_cap(claim, cap, &backend.clock).enter(false);
                    let trial = permit.is_some().then_some(0);
                    match permit {
                        Some(_) => limit.count_admission(0, &claim.key, claim.priority),
                        None => drop(places::refuse(claim)),
                    }
                    permits.extend(permit.map(Place::Local));
                    Some(trial)
                }
                None if claim.is_shadow() && limit.options.is_cap() => {
                    let place = places::on_shared_cap(claims, claim, backend);
                    permits.push(Place::Shared(place.try_in_shadow(claim.priority)));
                    None
                }
                None if limit.options.is_cap() => Some(Some(claim.waited)),
                None if claim.is_shadow() => {
                    let limits = iter::once(&**limit).chain(&limit.rehearsal);
                    let trials = limits.map(|it| {
                        try_in_shadow(claim, it, steps, has_receipt, backend, &mut items)
                    });
                    trials.fold(None, |_, last| last)
                }
                None if limit.reads_response() || has_receipt => {
                    let paid = |at: usize| {
                        let held = kept.iter().find(|it| it.is_on(&claims.steps[at]));
                        held.map_or(claims.outcomes[at], |held| held.outcome)
                    };
                    let item = Item::new(claim, limit, steps, has_receipt);
                    item.paid(claim.steps.clone().map(paid));
                    if claims.source == Source::Open {
                        item.hide_usage();
                    }
                    items.push(item);
                    Some(Some(claim.waited))
                }
                _ => Some(Some(claim.waited)),
            };
            if let Some(Report(rulings)) = &mut report {
                let delay = trial.flatten().unwrap_or(0);
                rulings.push(claim.ruling(trial.map(RuleOutcome::of_trial), delay));
            }
        }
        let rules = claims.receipt.take().map(|receipt| {
            for (item, ruling) in receipt.free {
                items.push(item);
                report.iter_mut().for_each(|it| it.0.push(ruling.clone()));
            }
            receipt.rules
        });
        permits.iter_mut().for_each(Place::start_timer);
        let bill = (!items.is_empty()).then(|| Bill::open(backend, items));
        let is_shown = claims.detail != Detail::Nothing && claims.source != Source::Open;
        let followup = Self {
            #[cfg(feature = "body-cost")]
            measures: bill.as_ref().map(Measure::all).unwrap_or_default(),
            figures: match bill.is_some() && is_shown {
                true => (claims.steps.to_vec(), claims.outcomes.to_vec()),
                false => Default::default(),
            },
            bill,
            permits: (!permits.is_empty()).then(|| permits.drain(..).collect()),
            statuses: match claims.detail {
                Detail::EveryQuota => refused::statuses(claims).into_vec(),
                _ => Vec::new(),
            },
            rules,
            report,
        };
        let is_needed = followup.bill.is_some() || followup.permits.is_some() || has_receipt;
        (is_needed || followup.report.is_some() || !followup.statuses.is_empty())
            .then(|| Box::new(followup))
    }

    #[cold]
    fn prepare(&self, request: &mut Parts) {
        #[cfg(feature = "body-cost")]
        if self.measures.iter().any(Measure::reads_text) {
            crate::http::cost::accept_readable(&mut request.headers);
        }
        if let Some(rules) = &self.rules {
            let (bill, outer) = (self.bill.clone(), request.extensions.remove());
            let receipt = Receipt::new(rules.clone(), bill, self.permits.as_ref(), outer);
            request.extensions.insert(receipt);
        }
    }

    /// Brings the figures for the headers up to the true costs. `None` if none has changed.
    fn settle_figures(&mut self) -> Option<Nearest> {
        let ((steps, outcomes), mut has_changed) = (&mut self.figures, false);
        for item in self.bill.as_ref()?.items() {
            let (due, owner) = (item.due(), item.charges.first()?.step.rule_and_key());
            for at in (0..outcomes.len())
                .filter(|&at| due != item.cost && steps[at].rule_and_key() == owner)
            {
                (outcomes[at], has_changed) = (outcomes[at].settled(&steps[at], due), true);
                if let Some(status) = self.statuses.get_mut(at) {
                    *status = QuotaStatus::new(
                        &status.rule,
                        &steps[at],
                        &outcomes[at],
                        status.one_of_several,
                    );
                }
            }
        }
        Nearest::of(outcomes, steps).filter(|_| has_changed)
    }

    fn needs_body(&self) -> bool {
        #[cfg(feature = "body-cost")]
        if !self.measures.is_empty() {
            return true;
        }
        self.permits.is_some()
    }

    /// Takes in a `frame` of the response's body, if there is one, and whether that `has_ended` well.
    #[inline]
    #[cfg_attr(
        not(feature = "body-cost"),
        allow(unused_variables, clippy::unused_self)
    )]
    pub(crate) fn follow_body(&mut self, frame: Option<&Frame<Bytes>>, has_ended: bool) {
        #[cfg(feature = "body-cost")]
        for measure in &mut self.measures {
            frame
                .into_iter()
                .for_each(|frame| measure.read_frame(frame));
            if has_ended {
                measure.settle(true);
            }
        }
    }
}

/// A shadow rule is tried by itself, on a request that the others have admitted. Unless the answer comes
/// at once and nothing will correct it, that is left to an item on the bill.
fn try_in_shadow(
    claim: &Claim<'_>,
    limit: &Arc<Limit>,
    steps: &[Step],
    has_receipt: bool,
    backend: &Backend,
    items: &mut Vec<Item>,
) -> Option<Trial> {
    let is_final = !limit.reads_response() && !has_receipt;
    let Some(store) = backend.memory().filter(|_| is_final) else {
        items.push(Item::new(claim, limit, steps, has_receipt));
        return None;
    };
    let own = |step: &Step| {
        let take = limit.take(&step.quota, claim.cost, claim.priority, false);
        limit.step(&claim.key, step.index, &step.quota, take)
    };
    let steps: SmallVec<[Step; ON_STACK]> = steps.iter().map(own).collect();
    let mut verdict = Verdict::blank(steps.len());
    store.decide(&steps, &mut verdict.outcomes);
    Some(limit.count_in_shadow(&verdict.outcomes, &claim.key, claim.priority))
}
