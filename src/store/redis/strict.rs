//! Strict mode: Redis decides every request, except one that it has just refused.

use std::sync::Arc;

use tokio::task::JoinHandle;

use super::{denials::Denials, router::Router};
use crate::{
    identity::Kind,
    store::{
        Action, Answer, Charge, Outcome, Padded, Route, Store, StoreError, Verdict, Width,
        failure::{Courier, Outbox},
    },
};

pub(super) struct Strict {
    pub(super) router: Arc<Router>,
    /// The task that follows the Cluster's slots. It is aborted when this is dropped.
    follower: Option<JoinHandle<()>>,
    denials: Denials,
    pub(super) outbox: Arc<Outbox>,
}

/// Wraps `Strict` as a `Store`, so that a courier can deliver the store's own refunds.
struct Refunds(Arc<Strict>);

impl Store for Refunds {
    fn apply(&self, charges: &[Charge]) -> Answer {
        self.0.apply(charges)
    }

    fn __weir_route(&self, charges: &[Charge]) -> Route {
        self.0.router.route(charges)
    }
}

impl Drop for Strict {
    fn drop(&mut self) {
        self.follower.iter().for_each(JoinHandle::abort);
    }
}

impl Strict {
    pub(super) fn new(router: Arc<Router>, follower: Option<JoinHandle<()>>) -> Arc<Self> {
        Arc::new(Self {
            router,
            follower,
            denials: Denials::default(),
            outbox: Arc::new(Outbox::hearing_late_answers()),
        })
    }

    /// Sends, in the background, refunds of charges that the store itself must undo.
    pub(super) fn refund(self: &Arc<Self>, refunds: &[Charge]) {
        let _entered = self.router.context.runtime.enter();
        let store = Arc::new(Refunds(self.clone()));
        Courier::new(store, self.outbox.clone(), None)
            .send(refunds)
            .detach();
    }

    pub(super) fn apply(self: &Arc<Self>, charges: &[Charge]) -> Answer {
        if let Some(refusal) = self.denials.consult(charges) {
            return Answer::ready(Ok(refusal.recalled()));
        }
        let sending = self.denials.sending();
        let one_call = !self.router.splits() || Charge::share_a_key(charges);
        let sent = one_call.then(|| self.router.send(charges));
        let (this, charges) = (self.clone(), charges.to_vec());
        Answer::later(async move {
            let whole = match sent {
                Some(sent) => this.router.answer(sent, &charges).await?,
                None => None,
            };
            let verdict = match whole {
                Some(verdict) => verdict,
                None => Box::pin(this.key_by_key(&charges)).await?,
            };
            this.denials.learn(&charges, &verdict, sending);
            Ok(verdict)
        })
    }

    /// Decides a request with one call for each key, because different keys lie in different
    /// Cluster slots. A refusal refunds the earlier calls. The global key goes last, so a request
    /// that its own limit refuses never touches the quota that everyone shares.
    async fn key_by_key(self: &Arc<Self>, charges: &[Charge]) -> Result<Verdict, StoreError> {
        let mut order: Vec<usize> = (0..charges.len()).collect();
        order.sort_by_cached_key(|&index| {
            let key = &charges[index].key;
            (
                key.kind() == Kind::Global,
                charges.iter().position(|charge| charge.key == *key),
            )
        });
        let mut outcomes: Vec<Option<Outcome>> = vec![None; charges.len()];
        let mut charged = Charged {
            store: self,
            undo: Vec::new(),
        };
        let (mut now, mut made, mut has_corrected) = (0, Vec::<usize>::new(), false);

        for group in order.chunk_by(|&a, &b| charges[a].key == charges[b].key) {
            let mut part: Vec<Charge> = group.iter().map(|&index| charges[index].clone()).collect();
            // A later key may refuse, so make these takes refundable. Once other charges have
            // followed, a bucket can refund a charge only if it was made as refundable.
            for charge in part.iter_mut().filter(|_| group.last() != order.last()) {
                if let Action::Take(take) = &mut charge.step.action {
                    take.refundable = true;
                }
            }
            // After a failure, earlier takes are refunded but earlier corrections stay. So if one
            // has run, report that the call may have run, or it would be sent again.
            let verdict = self.call_by_period(&part).await.map_err(|error| {
                let may_have_run = has_corrected || !error.is_not_applied();
                error.applied(may_have_run)
            })?;
            has_corrected |= part.iter().any(|it| it.step.corrects());
            for (&index, outcome) in group.iter().zip(&verdict.outcomes) {
                (outcomes[index], now) = (Some(*outcome), outcome.now);
            }
            if !verdict.is_allowed() {
                for index in made {
                    outcomes[index] =
                        outcomes[index].map(|it| it.undone(charges[index].step.cost()));
                }
                break;
            }
            let mut undo = Vec::new();
            for at in (0..part.len()).filter(|&at| Charge::was_made(&part, &verdict.outcomes, at)) {
                undo.push(part[at].refund(part[at].step.cost(), &verdict.outcomes[at]));
                made.push(group[at]);
            }
            charged.undo.push(undo);
        }
        let outcomes = outcomes
            .iter()
            .zip(charges)
            .map(|(outcome, charge)| outcome.unwrap_or(Outcome::whole(&charge.step.quota, now)));
        let verdict = Verdict::new(outcomes);
        if verdict.is_allowed() {
            charged.undo.clear();
        }
        Ok(verdict)
    }

    /// Makes one key's call, and repeats it with all siblings if a state is misplaced. The retry is
    /// done here because the other keys' calls must not be repeated.
    async fn call_by_period(&self, charges: &[Charge]) -> Result<Verdict, StoreError> {
        let verdict = self.router.call(charges).await?;
        if !verdict.is_misplaced {
            return Ok(verdict);
        }
        let padded = Padded::charges(charges, Width::All);
        Ok(padded.strip(self.router.call(&padded.all).await?))
    }
}

/// Refunds a request's earlier calls when dropped: on a refusal, an error or the deadline.
struct Charged<'a> {
    store: &'a Arc<Strict>,
    undo: Vec<Vec<Charge>>,
}

impl Drop for Charged<'_> {
    fn drop(&mut self) {
        for charges in self.undo.iter().filter(|charges| !charges.is_empty()) {
            self.store.refund(charges);
        }
    }
}
