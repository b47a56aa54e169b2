//! Correcting the store's counts after a call that it did not answer.
//!
//! | The store | The request was served | It was refused |
//! |---|---|---|
//! | Charged nothing | It is written back | |
//! | Charged it, and answered late | The write-back is withdrawn | It is refunded |
//! | May have charged it | It is not written back, and counts as uncertain | It counts as uncertain |

use tokio::runtime::Handle;

use crate::store::{
    Action, Charge, Keeper, Outcome, Pending, StoreError, Verdict,
    failure::{Courier, Fallback, outlasts_outages},
};

/// Accounts for a call that the store did not answer, and sets the keeper of each outcome.
///
/// `outcomes` are the failure policy's answers to `charges`, and are empty if the policy was to
/// refuse. `late` is the store's answer, if that may still come.
pub(super) fn account(
    courier: &Courier,
    charges: &[Charge],
    outcomes: &mut [Outcome],
    fallback: Fallback,
    error: &StoreError,
    late: Option<Pending>,
) {
    for at in 0..outcomes.len() {
        outcomes[at].keeper = match is_written_back(charges, outcomes, at, fallback) {
            true => Keeper::Outbox,
            false => Keeper::StandIn,
        };
    }
    let late = late.zip(Handle::try_current().ok());
    if late.is_none() && !error.is_not_applied() {
        return courier.outbox.doubt(charges);
    }
    let owed = |(charge, outcome): (&Charge, &Outcome)| match (outcome.keeper, charge.step.action) {
        (Keeper::Outbox, Action::Take(_)) => charge.with(Action::WriteBack(charge.step.cost())),
        (Keeper::Outbox, _) => charge.clone(),
        _ => charge.with(Action::Credit(0)),
    };
    if outcomes.iter().any(|it| it.keeper == Keeper::Outbox) {
        courier.queue(&charges.iter().zip(&*outcomes).map(owed).collect::<Vec<_>>());
    }
    if let Some((late, runtime)) = late {
        let (courier, ticket) = (courier.clone(), courier.outbox.ticket());
        let (charges, outcomes) = (charges.to_vec(), outcomes.to_vec());
        runtime.spawn(async move {
            reconcile(&courier, &charges, &outcomes, late.await);
            drop(ticket);
        });
    }
}

fn is_written_back(
    charges: &[Charge],
    outcomes: &[Outcome],
    at: usize,
    fallback: Fallback,
) -> bool {
    let (step, outcome) = (&charges[at].step, &outcomes[at]);
    let Some(take) = step.take() else {
        return Charge::has_run(charges, outcomes, at);
    };
    // A late cost is a difference from the estimate, so the store needs the estimate too.
    let matters = take.refundable
        || ((fallback == Fallback::Local || take.is_soft) && outlasts_outages(&step.quota));
    // A write-back cannot be charged to a window that has not begun.
    let is_for_next_window = outcome.delay() > 0 && step.quota.algorithm.has_windows();
    matters && !is_for_next_window && Charge::has_run(charges, outcomes, at)
}

/// Corrects the counts once the store's late `answer` has come. `here` has the outcomes that the
/// failure policy gave for `charges` in the meantime.
fn reconcile(
    courier: &Courier,
    charges: &[Charge],
    here: &[Outcome],
    answer: Result<Verdict, StoreError>,
) {
    let there = match answer {
        Ok(verdict) if verdict.is_misplaced => return,
        Ok(verdict) => Some(verdict.outcomes),
        Err(error) if error.is_not_applied() => return,
        Err(_) => {
            courier.outbox.doubt(charges);
            None
        }
    };
    let (mut withdrawals, mut refunds) = (Vec::new(), Vec::new());
    for (at, charge) in charges.iter().enumerate() {
        if there
            .as_ref()
            .is_some_and(|there| !Charge::has_run(charges, there, at))
        {
            continue;
        }
        let owed = here.get(at).filter(|it| it.keeper == Keeper::Outbox);
        match (owed, &there, charge.step.action) {
            (Some(_), _, Action::Credit(cost)) => {
                withdrawals.push(charge.with(Action::WriteBack(cost)))
            }
            // The store has only just made the charge, so none of it has drained there. Credit all of it.
            (Some(_), Some(_), _) => {
                withdrawals.push(charge.with(Action::Credit(charge.step.tokens())))
            }
            (Some(owed), None, _) => withdrawals.push(charge.refund(charge.step.tokens(), owed)),
            // Refund a take that the policy did not admit. Refund a shared cap's place even if the
            // policy did, because the task that renews the place adds its own entry to the store.
            (None, Some(there), Action::Take(_))
                if charge.step.quota.is_cap() || !Charge::has_run(charges, here, at) =>
            {
                refunds.push(charge.refund(charge.step.cost(), &there[at]));
            }
            _ => {}
        }
    }
    courier.queue(&withdrawals);
    for refunds in Charge::by_key(&refunds) {
        courier.send(refunds).detach();
    }
}
