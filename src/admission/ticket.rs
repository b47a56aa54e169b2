//! A plan on its way through the caps, the store and the wait.

use std::borrow::Borrow;

use super::{
    Admission, Holdup,
    pass::{Pass, Sequel},
    plan::{Claim, Plan},
    shadow::Shadow,
};
use crate::{
    Decision, Refusal,
    algorithm::Take,
    in_flight::Permit,
    limiter::{Engine, Wait},
    store::{Action, Answer, Reply, Source, StoreError, Verdict},
    time::Micros,
};

/// `E` is a borrowed [`Engine`] until the request has to wait, and then an owned one.
pub(super) struct Ticket<E> {
    engine: E,
    plan: Plan,
    permits: Vec<Permit>,
    keep_standings: bool,
}

/// What a verdict leads to.
enum Step {
    Go(Verdict),
    Wait(Wait),
}

impl<'a> Ticket<&'a Engine> {
    pub(super) fn new(engine: &'a Engine, plan: Plan, keep_standings: bool) -> Self {
        Self {
            engine,
            plan,
            permits: Vec::new(),
            keep_standings,
        }
    }

    /// Caps come before quotas, because a permit can be given back for nothing.
    pub(super) fn start(mut self) -> Admission {
        self.enter()?;
        let answer = match self.ask().0 {
            Reply::Ready(result) => return self.proceed(result),
            Reply::Pending(answer) => answer,
        };
        let mut ticket = self.into_owned();
        Err(Holdup::Pending(Box::pin(async move {
            match ticket.read(answer.await)? {
                Step::Go(verdict) => Ok(ticket.pass(verdict, 0)),
                Step::Wait(wait) => Box::pin(ticket.wait(wait)).await,
            }
        })))
    }

    pub(super) fn proceed(mut self, result: Result<Verdict, StoreError>) -> Admission {
        match self.read(result)? {
            Step::Go(verdict) => Ok(self.pass(verdict, 0)),
            Step::Wait(wait) => Err(Holdup::Pending(Box::pin(self.into_owned().wait(wait)))),
        }
    }

    fn into_owned(self) -> Ticket<Engine> {
        let Self {
            engine,
            plan,
            permits,
            keep_standings,
        } = self;
        Ticket {
            engine: engine.clone(),
            plan,
            permits,
            keep_standings,
        }
    }
}

impl Ticket<Engine> {
    // An `async fn` would keep two copies of its arguments for as long as the request waits.
    #[expect(clippy::manual_async_fn)]
    fn wait(mut self, mut wait: Wait) -> impl Future<Output = Result<Pass, Refusal>> {
        async move {
            // The block keeps the verdict, which is large, out of this future's size.
            let pauses = {
                let verdict = wait.finish(&mut self.plan.charges).await;
                if self
                    .plan
                    .lines
                    .iter()
                    .all(|line| line.terms.options.max_pause == 0)
                {
                    return self.release(verdict);
                }
                Box::pin(self.outlast_pauses(verdict))
            };
            pauses.await
        }
    }

    /// Books again for as long as a provider's pause covers the slot that has come.
    async fn outlast_pauses(mut self, mut verdict: Verdict) -> Result<Pass, Refusal> {
        loop {
            let looks: Vec<_> = self
                .plan
                .charges
                .iter()
                .map(|charge| charge.with(Action::Take(Take::default())))
                .collect();
            let looked = self.engine.backend.decide(&looks).resolve().await;
            if !looked.is_ok_and(|looked| looked.outcomes.iter().any(|outcome| outcome.blocked)) {
                return self.release(verdict);
            }
            self.engine.cancel(&self.plan.charges, &verdict);
            for charge in &mut self.plan.charges {
                if let Action::Take(take) = &mut charge.action {
                    take.max_wait = take
                        .max_wait
                        .saturating_sub(delay_of(&verdict))
                        .max(take.max_wait.min(1));
                }
            }
            let result = self.ask().resolve().await;
            match self.read(result)? {
                Step::Go(verdict) => return self.release(verdict),
                Step::Wait(mut wait) => verdict = wait.finish(&mut self.plan.charges).await,
            }
        }
    }

    /// The wait is over, so the request needs its permits again.
    fn release(mut self, verdict: Verdict) -> Result<Pass, Refusal> {
        self.enter()
            .inspect_err(|_| self.engine.cancel(&self.plan.charges, &verdict))?;
        let waited = delay_of(&verdict);
        Ok(self.pass(verdict, waited))
    }
}

impl<E: Borrow<Engine>> Ticket<E> {
    /// Takes a permit under each enforced cap.
    fn enter(&mut self) -> Result<(), Refusal> {
        for line in self
            .plan
            .lines
            .iter()
            .filter(|line| !line.terms.options.shadow)
        {
            if let Claim::InFlight(occupancy, key) = &line.claim {
                let overload = &line.terms.overload;
                let permit = occupancy.enter(
                    *key,
                    line.cost,
                    overload,
                    line.priority,
                    &self.engine.borrow().clock,
                );
                self.permits.push(permit.ok_or_else(|| {
                    let can_retry = occupancy.can_fit(line.cost);
                    Refusal::bare(&line.terms.id, line.refuse(can_retry), can_retry)
                })?);
            }
        }
        Ok(())
    }

    fn ask(&mut self) -> Answer {
        if self.plan.charges.is_empty() {
            return Answer::ready(Ok(Verdict::default()));
        }
        let engine = self.engine.borrow();
        engine.waiters.curb(&mut self.plan.charges);
        engine.backend.decide(&self.plan.charges)
    }

    fn read(&mut self, result: Result<Verdict, StoreError>) -> Result<Step, Refusal> {
        let verdict = result.map_err(|_| self.plan.unavailable())?;
        if !verdict.is_allowed() {
            return Err(self.plan.refuse(&verdict, |decision| decision));
        }
        if delay_of(&verdict) == 0 {
            return Ok(Step::Go(verdict));
        }
        // A request that waits is not in flight.
        self.permits.clear();
        match self.engine.borrow().book(&mut self.plan.charges, &verdict) {
            Some(wait) => Ok(Step::Wait(wait)),
            None => Err(self.plan.refuse(&verdict, Decision::turned_away)),
        }
    }

    fn pass(self, verdict: Verdict, waited: Micros) -> Pass {
        let Self {
            engine,
            mut plan,
            mut permits,
            keep_standings,
        } = self;
        let engine = engine.borrow();
        let mut shadows = Vec::new();
        for index in (0..plan.lines.len()).rev() {
            let line = &plan.lines[index];
            match &line.claim {
                Claim::Quotas(range) => line.admit(&verdict.outcomes[range.clone()]),
                Claim::InFlight(occupancy, key) if line.terms.options.shadow => {
                    match occupancy.enter(
                        *key,
                        line.cost,
                        &line.terms.overload,
                        line.priority,
                        &engine.clock,
                    ) {
                        Some(permit) => {
                            permits.push(permit);
                            line.admit(&[]);
                        }
                        None => drop(line.refuse(true)),
                    }
                }
                Claim::InFlight(..) => line.admit(&[]),
                Claim::Shadow(_) => {
                    shadows.push(Shadow::start(&engine.backend, plan.lines.remove(index)))
                }
            }
        }
        let decision = verdict
            .decision()
            .filter(|_| verdict.source != Source::Open)
            .map(|decision| decision.after_waiting(waited));
        let reads_response = plan
            .enforced()
            .any(|(line, _)| line.terms.options.reads_response());
        let sequel =
            (keep_standings || reads_response || !permits.is_empty() || !shadows.is_empty()).then(
                || {
                    Box::new(Sequel {
                        engine: engine.clone(),
                        plan,
                        verdict,
                        waited,
                        permits,
                        shadows,
                    })
                },
            );
        Pass { decision, sequel }
    }
}

fn delay_of(verdict: &Verdict) -> Micros {
    verdict.decision().map_or(0, |decision| decision.delay)
}
