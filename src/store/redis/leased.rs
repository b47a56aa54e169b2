//! Leased mode: busy keys are decided from tokens paid for in advance.

use std::{
    collections::HashMap,
    hash::{BuildHasher, RandomState},
    mem,
    sync::{Arc, Mutex, Weak},
    time::Duration,
};

use futures_util::{FutureExt, future::try_join_all};
use smallvec::SmallVec;
use tokio::{runtime, time::Instant};

use super::{
    lease::{self, Lease, Offer, Renewal},
    strict::Strict,
};
use crate::{
    algorithm::Take,
    store::{Action, Answer, Charge, Outcome, Padded, Refund, Source, StoreError, Verdict, Width},
    sync::lock,
};

/// Keys beyond this many are decided strictly.
const MAX_LEASES: usize = 16_384;

/// A request that finds a lease used up this many times is decided strictly.
const MAX_RENEWALS: usize = 3;

pub(super) struct Leased {
    pub(super) strict: Arc<Strict>,
    term: Duration,
    runtime: runtime::Handle,
    hasher: RandomState,
    leases: Mutex<HashMap<u64, Lease>>,
}

#[expect(
    clippy::large_enum_variant,
    reason = "a lease serves a request without allocating"
)]
enum Attempt {
    Decided(Verdict),
    Await(Vec<Renewal>),
    Defer,
}

impl Leased {
    pub(super) fn start(strict: Arc<Strict>, term: Duration) -> Arc<Self> {
        let runtime = runtime::Handle::current();
        let this = Arc::new(Self {
            strict,
            term,
            runtime,
            hasher: RandomState::new(),
            leases: Mutex::default(),
        });
        tokio::spawn(Self::return_unused(Arc::downgrade(&this), term));
        this
    }

    pub(super) fn apply(self: &Arc<Self>, charges: &[Charge]) -> Answer {
        let mut renewals = match self.attempt(charges, true) {
            Attempt::Decided(verdict) => return Answer::ready(Ok(verdict)),
            Attempt::Await(renewals) => renewals,
            Attempt::Defer => {
                self.revoke(charges);
                return self.strict.apply(charges);
            }
        };
        let (this, charges) = (self.clone(), charges.to_vec());
        Answer::later(async move {
            for _ in 0..MAX_RENEWALS {
                // Even if a failed renewal took tokens, this request has not been charged.
                (try_join_all(renewals).await).map_err(|error| error.applied(false))?;
                match this.attempt(&charges, false) {
                    Attempt::Decided(verdict) => {
                        let source = Source::Store;
                        return Ok(Verdict { source, ..verdict });
                    }
                    Attempt::Await(again) => renewals = again,
                    Attempt::Defer => break,
                }
            }
            this.strict.apply(&charges).resolve().await
        })
    }

    /// Decides from the leases if every charge has one, all or nothing.
    fn attempt(self: &Arc<Self>, charges: &[Charge], is_new: bool) -> Attempt {
        // The reserve is part of a lease's id, so that tokens taken under one reserve never serve a
        // priority that must leave a larger one.
        let claim = |charge: &Charge| {
            let take = lease::leasable(charge)?;
            Some((
                self.hasher
                    .hash_one((charge.step.fingerprint, charge.step.quota, take.reserve)),
                take,
            ))
        };
        let Some(claims) = charges
            .iter()
            .map(claim)
            .collect::<Option<SmallVec<[_; 2]>>>()
        else {
            return Attempt::Defer;
        };
        let mut leases = lock(&self.leases);
        if leases.len() + claims.len() > MAX_LEASES
            && !claims.iter().all(|(id, _)| leases.contains_key(id))
        {
            return Attempt::Defer;
        }
        let now = Instant::now();
        let mut offers = SmallVec::<[Offer; 2]>::new();
        for (charge, (id, take)) in charges.iter().zip(&claims) {
            let lease = leases
                .entry(*id)
                .or_insert_with(|| Lease::new(charge.clone()));
            lease.note_demand(if is_new { take.cost } else { 0 });
            offers.push(lease.offer(take, now));
        }

        let refusal = |offer: &Offer| {
            if let Offer::Refuse(outcome) = offer {
                Some(*outcome)
            } else {
                None
            }
        };
        if let Some(first) = offers.iter().find_map(refusal) {
            let outcome = |(offer, charge): (_, &Charge)| {
                refusal(offer).unwrap_or(Outcome::whole(&charge.step.quota, first.now))
            };
            return Attempt::Decided(
                Verdict::new(offers.iter().zip(charges).map(outcome)).recalled(),
            );
        }
        if offers.iter().any(|offer| matches!(offer, Offer::Defer)) {
            return Attempt::Defer;
        }

        let served = offers.iter().all(|offer| matches!(offer, Offer::Serve));
        let (mut verdict, mut renewals) = (Verdict::default().recalled(), Vec::new());
        for ((id, take), offer) in claims.iter().zip(&offers) {
            let Some(lease) = leases.get_mut(id) else {
                continue;
            };
            if served {
                verdict.outcomes.push(lease.serve(take.cost, now));
                if mem::take(&mut lease.has_news) {
                    verdict.source = Source::Store;
                }
            }
            // Renew when half of the lease is left, so that a busy key never waits for Redis.
            if let Some(wanted) = lease.shortfall(now) {
                lease.renewal = Some(self.renew(*id, lease, take, wanted, now));
            }
            if matches!(offer, Offer::Renew) {
                renewals.extend(lease.renewal.clone());
            }
        }
        if served {
            Attempt::Decided(verdict)
        } else {
            Attempt::Await(renewals)
        }
    }

    /// Takes `wanted` tokens in the background. If Redis has fewer, takes whatever is left.
    fn renew(
        self: &Arc<Self>,
        id: u64,
        lease: &mut Lease,
        take: &Take,
        wanted: u64,
        now: Instant,
    ) -> Renewal {
        let (this, charge, expired) = (
            self.clone(),
            lease.charge.clone(),
            lease.surrender(now, false),
        );
        let Take {
            cost: least,
            reserve,
            longest_block,
            ..
        } = *take;
        let ticket = self.strict.outbox.ticket();
        let task = self.runtime.spawn(async move {
            let _ticket = ticket;
            this.refund(expired);
            let fetch = async |cost| {
                let (sent, take) = (
                    Instant::now(),
                    Action::Take(Take {
                        cost,
                        reserve,
                        longest_block,
                        // Unused tokens are refunded.
                        refundable: true,
                        ..Take::default()
                    }),
                );
                let padded = Padded::charges(&[charge.with(take)], Width::Tier);
                let answer = this.strict.router.call(&padded.all).await;
                if answer.as_ref().is_err_and(|it| !it.is_not_applied()) {
                    this.strict.outbox.doubt(&padded.all);
                }
                let verdict = padded.strip(answer?);
                // Only a request with all of the key's quotas can put its counters in order. So end
                // the lease, and the next requests go to Redis.
                if verdict.is_misplaced {
                    this.give_back(|lease| {
                        lease.charge.step.fingerprint == charge.step.fingerprint
                    });
                }
                Ok::<_, StoreError>((cost, verdict.outcomes[0], sent))
            };
            let mut result = fetch(wanted).await;
            let left = result
                .as_ref()
                .ok()
                .filter(|(_, outcome, _)| outcome.can_retry())
                .map(|(_, outcome, _)| outcome.remaining);
            if let Some(left) = left {
                result = fetch(
                    left.saturating_sub(reserve)
                        .clamp(least.min(wanted), wanted),
                )
                .await;
            }
            let mut leases = lock(&this.leases);
            let Some(lease) = leases.get_mut(&id) else {
                // The lease was revoked meanwhile.
                let (tokens, outcome, _) = result?;
                let refund = charge.with(Action::Refund(Refund::of(tokens, &outcome)));
                this.refund(outcome.is_allowed().then_some(refund));
                return Ok(());
            };
            lease.renewal = None;
            result.map(|(tokens, outcome, sent)| {
                lease.renewed(tokens, left.is_some(), outcome, sent, this.term)
            })
        });
        task.map(|joined| joined.unwrap_or_else(|error| Err(StoreError::new(error.to_string()))))
            .boxed()
            .shared()
    }

    /// Gives back a key's leases if `charges` reset, pause or ban it, so that the change takes
    /// effect in this process at once.
    fn revoke(&self, charges: &[Charge]) {
        for charge in charges.iter().filter(|charge| {
            matches!(
                charge.step.action,
                Action::Reset | Action::Pause(_) | Action::Ban(_)
            )
        }) {
            self.give_back(|it| {
                it.charge.rule.path == charge.rule.path && it.charge.key == charge.key
            });
        }
    }

    pub(super) fn return_all(&self) {
        self.give_back(|_| true);
    }

    /// Ends each lease that `is_unwanted`, and refunds its tokens.
    fn give_back(&self, is_unwanted: impl Fn(&Lease) -> bool) {
        let (now, mut leases) = (Instant::now(), lock(&self.leases));
        let ended = leases.extract_if(|_, lease| is_unwanted(lease));
        self.refund(ended.filter_map(|(_, mut lease)| lease.surrender(now, true)));
    }

    fn refund(&self, refunds: impl IntoIterator<Item = Charge>) {
        (refunds.into_iter()).for_each(|refund| self.strict.refund(&[refund]));
    }

    async fn return_unused(this: Weak<Self>, term: Duration) {
        loop {
            tokio::time::sleep(term).await;
            let Some(this) = this.upgrade() else { return };
            let (now, mut refunds) = (Instant::now(), Vec::new());
            lock(&this.leases).retain(|_, lease| {
                refunds.extend(lease.surrender(now, false));
                lease.next_term()
            });
            this.refund(refunds);
        }
    }
}

impl Drop for Leased {
    fn drop(&mut self) {
        self.return_all();
    }
}
