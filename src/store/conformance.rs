//! Checks that any [`Store`] should pass.
//!
//! They take a few seconds, and leave behind about a hundred keys in a namespace of their own,
//! which expire by themselves. Run them on a multi-threaded tokio runtime, so that they can catch a
//! store whose steps are not atomic.

use std::{
    hash::{BuildHasher, RandomState},
    mem,
    sync::Arc,
    thread,
    time::Duration,
};

use super::{Action, Charge, Outcome, Refund, RuleId, Store};
use crate::{
    Error, Key, Quota,
    algorithm::Take,
    time::{DAY, Micros, SECOND},
};

/// Runs every check on every algorithm.
///
/// # Errors
///
/// At the first check that fails, with what was expected.
pub async fn run(store: impl Store) -> Result<(), Error> {
    let store: Arc<dyn Store> = Arc::new(store);
    // The period is so long that no token refills, and no window is likely to end, while the checks run.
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
    let mut last = None;
    for (index, algorithm) in algorithms.into_iter().enumerate() {
        let suite = last.insert(Suite {
            store: store.clone(),
            rule: RuleId::new(&namespace, &index.to_string()),
            quota: algorithm(base),
            larger: algorithm(Quota::new(50, base.period())?),
        });
        suite
            .all()
            .await
            .map_err(|why| Error::new(format!("with {}: {why}", suite.quota)))?;
    }
    match last {
        Some(suite) => suite
            .keeps_states_until_they_expire()
            .await
            .map_err(Error::new),
        None => Ok(()),
    }
}

/// Waits in real time, which passes even if the runtime has no timer or the store's clock is a test's.
async fn pause(span: Micros) {
    drop(tokio::task::spawn_blocking(move || thread::sleep(Duration::from_micros(span))).await);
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
        self.is_atomic().await?;
        self.is_atomic_across_counters().await
    }

    fn take(&self, key: impl Into<Key>, cost: u64) -> Charge {
        let action = Action::Take(Take {
            cost,
            ..Take::default()
        });
        Charge::new(&self.rule, key.into(), 0, self.quota, action)
    }

    fn take_under_larger(&self, key: impl Into<Key>) -> Charge {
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

    /// Each request is under one of eight users' quotas of 10, and one quota of 50 for all, in either order.
    async fn is_atomic_across_counters(&self) -> Checked {
        let user = |number: u32| format!("racer {}", number % 8);
        let request = move |suite: Self, number: u32| async move {
            let mut charges = [
                suite.take(user(number), 1),
                suite.take_under_larger(Key::global()),
            ];
            if number % 3 == 2 {
                charges.reverse();
            }
            Checked::Ok(suite.apply(charges).await?.iter().all(Outcome::is_allowed))
        };
        let tasks: Vec<_> = (0..200)
            .map(|number| tokio::spawn(request(self.clone(), number)))
            .collect();
        let mut admitted = 0;
        for task in tasks {
            admitted += u64::from(task.await.map_err(|error| error.to_string())??);
        }
        // A store that decides one key at a time may still be refunding refused requests, so poll
        // until the counts agree.
        let mut counted = (0, 0);
        for _ in 0..20 {
            counted = (
                50 - self
                    .one(self.take_under_larger(Key::global()).with(Action::Inspect))
                    .await?
                    .remaining
                    .min(50),
                0,
            );
            for number in 0..8 {
                counted.1 += 10 - self.remaining(&user(number)).await?.min(10);
            }
            if counted == (admitted, admitted) {
                break;
            }
            pause(SECOND / 10).await;
        }
        expect(
            counted == (admitted, admitted) && admitted == 50,
            &format!(
                "50 requests pass two counters that race, and both count 50; {admitted} passed, and they count {} and {}",
                counted.0, counted.1
            ),
        )
    }

    /// A store may keep a state too long, but must never drop it early. Each key is read only once, because
    /// a read may write the state again. A read that comes too late proves nothing, so it passes.
    async fn keeps_states_until_they_expire(&self) -> Checked {
        let take = |key: &str, cost: u64, period: Micros| {
            let mut charge = self.take(key, cost);
            charge.step.quota =
                Quota::new(100, Duration::from_micros(period)).map_err(|it| it.to_string())?;
            Checked::Ok(charge)
        };
        let now = self.one(self.take("clock", 0)).await?.now;
        // A store that rounds down to whole seconds loses most of a second: in the first case if it
        // rounds the time to live, and in the second if it rounds the time of expiry.
        let until_late_in_a_second = (now + 2 * SECOND) / SECOND * SECOND + 950_000 - now;
        let mut cases = [
            ("length", 1_950_000, "a state's time to live is rounded up"),
            (
                "date",
                until_late_in_a_second,
                "a state's time of expiry is rounded up",
            ),
            (
                "renewed",
                2 * SECOND,
                "each write sets a state's expiry anew",
            ),
        ];
        cases.sort_by_key(|case| case.1);
        self.one(take("renewed", 1, 2 * SECOND)?).await?;
        let mut ends = Vec::new();
        for (key, period, _) in cases {
            ends.push(
                self.one(take(key, 100 - u64::from(key == "renewed"), period)?)
                    .await?
                    .whole_at,
            );
        }
        let mut waited = 0;
        for ((key, period, what), end) in cases.into_iter().zip(ends) {
            let until = period - SECOND / 2;
            pause(until - mem::replace(&mut waited, until)).await;
            let found = self.one(take(key, 0, period)?).await?;
            expect(found.remaining < 100 || found.now + SECOND / 10 > end, what)?;
        }
        Ok(())
    }
}
