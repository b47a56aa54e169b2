//! Checks that any [`Store`] should pass.
//!
//! They use the store's own clock, never sleep, and leave behind a few dozen keys in a namespace of
//! their own, which expire by themselves. Run them on a multi-threaded tokio runtime, so that a
//! step that is not atomic shows.

use std::{
    hash::{BuildHasher, RandomState},
    sync::Arc,
    time::Duration,
};

use super::{Action, Charge, Outcome, Refund, RuleId, Store};
use crate::{Error, Key, Quota, algorithm::Take, time::DAY};

/// Runs every check on every algorithm.
///
/// # Errors
///
/// At the first check that fails, with what was expected.
pub async fn run(store: impl Store) -> Result<(), Error> {
    let store: Arc<dyn Store> = Arc::new(store);
    // So long that nothing comes back, and no window is likely to end, while the checks run.
    let base = Quota::new(10, Duration::from_micros(365 * DAY))?;
    let namespace = format!("conformance-{:x}", RandomState::new().hash_one(0u8));
    let algorithms: [fn(Quota) -> Quota; 7] = [
        |quota| quota,
        |quota| quota.gcra(quota.count()),
        |quota| quota.leaky_bucket(quota.count()),
        Quota::fixed_window,
        Quota::sliding_window,
        Quota::sliding_log,
        |quota| quota.sliding_buckets(10),
    ];
    for (index, algorithm) in algorithms.into_iter().enumerate() {
        let suite = Suite {
            store: store.clone(),
            rule: RuleId::new(&namespace, &index.to_string()),
            quota: algorithm(base),
            larger: algorithm(Quota::new(50, base.period())?),
        };
        suite
            .all()
            .await
            .map_err(|why| Error::new(format!("with {}: {why}", suite.quota)))?;
    }
    Ok(())
}

type Checked<T = ()> = Result<T, String>;

#[derive(Clone)]
struct Suite {
    store: Arc<dyn Store>,
    rule: Arc<RuleId>,
    quota: Quota,
    larger: Quota,
}

fn expect(holds: bool, what: &str) -> Checked {
    if holds {
        Ok(())
    } else {
        Err(format!("expected that {what}"))
    }
}

impl Suite {
    async fn all(&self) -> Checked {
        self.counts_exactly().await?;
        self.keeps_keys_and_counters_apart().await?;
        self.charges_all_or_nothing().await?;
        self.books_and_cancels().await?;
        self.refunds_blocks_and_resets().await?;
        self.carries_over_to_a_new_quota().await?;
        self.is_atomic().await
    }

    fn take(&self, key: impl Into<Key>, cost: u64) -> Charge {
        let action = Action::Take(Take {
            cost,
            ..Take::default()
        });
        Charge::new(&self.rule, key.into(), 0, self.quota, action)
    }

    fn take_under_larger(&self, key: &str) -> Charge {
        let mut charge = self.take(key, 1);
        charge.step.quota = self.larger;
        charge
    }

    async fn apply<const N: usize>(&self, charges: [Charge; N]) -> Checked<[Outcome; N]> {
        let verdict = self
            .store
            .apply(&charges)
            .await
            .map_err(|error| format!("the store failed: {error}"))?;
        verdict.outcomes[..]
            .try_into()
            .map_err(|_| "expected that every charge is settled".to_owned())
    }

    async fn one(&self, charge: Charge) -> Checked<Outcome> {
        Ok(self.apply([charge]).await?[0])
    }

    async fn remaining(&self, key: &str) -> Checked<u64> {
        Ok(self.one(self.take(key, 0)).await?.remaining)
    }

    async fn counts_exactly(&self) -> Checked {
        for left in (0..10).rev() {
            let outcome = self.one(self.take("count", 1)).await?;
            expect(
                outcome.is_allowed() && outcome.remaining == left,
                "each request takes one token",
            )?;
        }
        let refused = self.one(self.take("count", 1)).await?.decision();
        expect(
            refused.retry_after().is_some(),
            "a used-up quota says when to retry",
        )?;
        let never = self.one(self.take("count", 11)).await?.decision();
        expect(
            !never.is_allowed() && never.retry_after().is_none(),
            "a cost above capacity never fits",
        )
    }

    async fn keeps_keys_and_counters_apart(&self) -> Checked {
        let keys: [Key; 7] = [
            "".into(),
            "{a}:b".into(),
            "{a}:c".into(),
            b"\xff\0".into(),
            b"\xfe\0".into(),
            ("ab", "c").into(),
            ("a", "bc").into(),
        ];
        for key in keys {
            expect(
                self.one(self.take(key, 10)).await?.is_allowed(),
                "different keys do not share a counter",
            )?;
        }
        let rule = RuleId::new(&self.rule.path, "other");
        let Charge { key, step, .. } = self.take("", 10);
        for (rule, index) in [(&self.rule, 1), (&rule, 0)] {
            let other = Charge::new(rule, key.clone(), index, step.quota, step.action);
            expect(
                self.one(other).await?.is_allowed(),
                "different counters do not share a state",
            )?;
        }
        Ok(())
    }

    async fn charges_all_or_nothing(&self) -> Checked {
        let both = self
            .apply([self.take("user", 6), self.take("shared", 6)])
            .await?;
        expect(
            both.iter().all(|outcome| outcome.remaining == 4),
            "every charge of an admitted request is kept",
        )?;
        let [user, shared] = self
            .apply([self.take("user", 6), self.take("shared", 1)])
            .await?;
        expect(
            !user.is_allowed() && shared.is_allowed(),
            "the verdict names the charge that was refused",
        )?;
        expect(
            self.remaining("shared").await? == 4,
            "a refused request is charged nothing",
        )
    }

    async fn books_and_cancels(&self) -> Checked {
        self.one(self.take("wait", 10)).await?;
        let patient = self.take("wait", 0).with(Action::Take(Take {
            cost: 1,
            max_wait: 1_000 * DAY,
            ..Take::default()
        }));
        let booked = self.one(patient.clone()).await?;
        expect(
            booked.is_allowed() && booked.at > booked.now,
            "a request that may wait gets a later slot",
        )?;
        self.one(patient.refund(patient.step.cost(), &booked))
            .await?;
        expect(
            self.one(patient).await?.at == booked.at,
            "a cancelled slot is handed out again",
        )
    }

    async fn refunds_blocks_and_resets(&self) -> Checked {
        let charge = self.take("amend", 8);
        let outcome = self.one(charge.clone()).await?;
        self.one(charge.with(Action::Refund(Refund::of(3, &outcome))))
            .await?;
        self.one(charge.with(Action::Spend(1))).await?;
        expect(
            self.remaining("amend").await? == 4,
            "refunds and late charges are kept",
        )?;
        let shed = charge.with(Action::Take(Take {
            cost: 1,
            reserve: 4,
            block: DAY,
            ..Take::default()
        }));
        expect(
            !self.one(shed).await?.is_allowed(),
            "a reserve is left alone",
        )?;
        expect(
            !self.one(self.take("amend", 1)).await?.is_allowed(),
            "a block set by a refusal is kept",
        )?;
        self.one(charge.with(Action::Reset)).await?;
        expect(
            self.one(self.take("amend", 10)).await?.is_allowed(),
            "a reset key is whole",
        )
    }

    async fn carries_over_to_a_new_quota(&self) -> Checked {
        self.one(self.take("tier", 10)).await?;
        let upgraded = self.one(self.take_under_larger("tier")).await?;
        expect(
            upgraded.remaining == 39,
            "what was spent stays spent under a new quota",
        )
    }

    async fn is_atomic(&self) -> Checked {
        let race = |suite: Self| async move { suite.one(suite.take_under_larger("race")).await };
        let tasks: Vec<_> = (0..200).map(|_| tokio::spawn(race(self.clone()))).collect();
        let mut admitted = 0;
        for task in tasks {
            admitted += u32::from(task.await.map_err(|error| error.to_string())??.is_allowed());
        }
        expect(
            admitted == 50,
            &format!("50 of 200 concurrent requests pass, not {admitted}"),
        )
    }
}
