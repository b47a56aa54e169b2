//! Strict mode: Redis decides every request, except one that it has just refused.

use std::sync::Arc;

use tokio::task::JoinHandle;

use super::{denials::Denials, router::Router};
use crate::{
    identity::Kind,
    store::{Answer, Charge, Outcome, StoreError, Verdict},
};

pub(super) struct Strict {
    pub(super) router: Arc<Router>,
    /// Follows the Cluster's slots for as long as this lives.
    follower: Option<JoinHandle<()>>,
    denials: Denials,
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
        })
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

    /// Different keys lie in different Cluster slots, so each takes a call, and a refusal refunds
    /// the calls before it. The global key goes last: a request that its own limit refuses then
    /// never touches the quota that everyone shares.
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
        let (mut now, mut made) = (0, Vec::<usize>::new());

        for group in order.chunk_by(|&a, &b| charges[a].key == charges[b].key) {
            let part: Vec<Charge> = group.iter().map(|&index| charges[index].clone()).collect();
            let verdict = self.router.call(&part).await?;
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
}

/// Refunds a request's earlier calls when dropped: on a refusal, an error or the deadline.
struct Charged<'a> {
    store: &'a Arc<Strict>,
    undo: Vec<Vec<Charge>>,
}

impl Drop for Charged<'_> {
    fn drop(&mut self) {
        for charges in self.undo.iter().filter(|charges| !charges.is_empty()) {
            self.store.apply(charges).detach();
        }
    }
}
