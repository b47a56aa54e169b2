//! An app's own store: the conformance suite against broken ones, and the example for compare-and-swap.

#[path = "../examples/cas_store/store.rs"]
mod example;
mod support;

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use example::{CasStore, KeyValue};
use futures_util::future::join_all;
use redis::aio::MultiplexedConnection;
use support::{
    http::{app, call},
    redis::Redis,
    secs, yearly,
};
use tokio::task::yield_now;
use tower_weir::{
    Clock, Key, OnFailure, RateLimitLayer, Rule, key,
    store::{self, Answer, Charge, State, Store, StoreError, Verdict, conformance},
};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Flaw {
    None,
    NeverSaves,
    PassesNoStates,
    KeysAsText,
    IgnoresCounterNames,
    SavesOnlyTheFirst,
    SettlesOneByOne,
    OnlyMovesForward,
    /// It drops the writes of charges whose `Debug` has this word.
    Loses(&'static str),
    SavesOnlyAdmissions,
    NamesByQuota,
    ReadsThenWrites,
    /// Each counter has a swap of its own, and the whole call starts again if one fails.
    SwapsEachAndRestarts,
    /// Only the counter whose swap failed is settled again.
    SwapsEachAndGoesOn,
    RoundsLengthDown,
    RoundsDateDown,
    ExpiresByFirstWrite,
}

type Name = (String, Vec<u8>);

#[derive(Clone)]
struct Broken {
    flaw: Flaw,
    clock: Clock,
    rows: Arc<Mutex<HashMap<Name, (State, Duration)>>>,
    transaction: Arc<tokio::sync::Mutex<()>>,
}

impl Broken {
    fn name(&self, charge: &Charge) -> Name {
        let (counter, key) = (charge.counter(), charge.key().to_bytes());
        match self.flaw {
            Flaw::KeysAsText => (counter, String::from_utf8_lossy(&key).as_bytes().into()),
            Flaw::IgnoresCounterNames => (counter.trim_end_matches(char::is_numeric).into(), key),
            Flaw::NamesByQuota if format!("{charge:?}").contains("count: 50") => {
                (counter + "+", key)
            }
            _ => (counter, key),
        }
    }

    fn load(&self, charge: &Charge) -> State {
        let row = self.rows.lock().unwrap().get(&self.name(charge)).cloned();
        let row = row.filter(|row| row.1 > self.clock.now());
        row.map(|row| row.0).unwrap_or_default()
    }

    fn save(&self, charge: &Charge, state: State) {
        let (now, end, mut rows) = (
            self.clock.now(),
            state.expires_at(),
            self.rows.lock().unwrap(),
        );
        let old_end = rows
            .get(&self.name(charge))
            .map(|row| row.1)
            .filter(|&it| it > now);
        let end = match self.flaw {
            Flaw::NeverSaves => return,
            Flaw::OnlyMovesForward if old_end > Some(end) => return,
            Flaw::Loses(word) if format!("{charge:?}").contains(word) => return,
            Flaw::RoundsLengthDown => now + secs(end.saturating_sub(now).as_secs()),
            Flaw::RoundsDateDown => secs(end.as_secs()),
            Flaw::ExpiresByFirstWrite => old_end.unwrap_or(secs(end.as_secs() + 1)),
            _ => end,
        };
        rows.insert(self.name(charge), (state, end));
    }

    async fn swap(&self, charge: &Charge, old: &State, new: State) -> bool {
        yield_now().await;
        let _alone = self.transaction.lock().await;
        let is_same = self.load(charge) == *old;
        if is_same {
            self.save(charge, new);
        }
        is_same
    }

    fn settle(&self, charges: &[Charge]) -> (Verdict, Vec<State>, Vec<State>) {
        let old: Vec<_> = charges.iter().map(|it| self.load(it)).collect();
        let mut new = old.clone();
        (store::settle(charges, &mut new, self.clock.now()), old, new)
    }

    async fn swap_each(&self, charges: &[Charge]) -> Verdict {
        'call: loop {
            let (mut verdict, old, new) = self.settle(charges);
            for (index, (mut old, mut new)) in old.into_iter().zip(new).enumerate() {
                while old != new && !self.swap(&charges[index], &old, new).await {
                    if self.flaw == Flaw::SwapsEachAndRestarts {
                        continue 'call;
                    }
                    let again = self.settle(charges);
                    (verdict, old, new) = (again.0, again.1[index].clone(), again.2[index].clone());
                }
            }
            return verdict;
        }
    }

    async fn transact(&self, charges: &[Charge]) -> Verdict {
        let _alone = match self.flaw {
            Flaw::SwapsEachAndRestarts | Flaw::SwapsEachAndGoesOn => {
                return self.swap_each(charges).await;
            }
            Flaw::PassesNoStates => return store::settle(charges, &mut [], self.clock.now()),
            Flaw::ReadsThenWrites => None,
            _ => Some(self.transaction.lock().await),
        };
        let (verdict, _, mut new) = self.settle(charges);
        match self.flaw {
            Flaw::SavesOnlyTheFirst => new.truncate(1),
            Flaw::SettlesOneByOne => {
                new = (charges.chunks(1).flat_map(|it| self.settle(it).2)).collect()
            }
            Flaw::SavesOnlyAdmissions if format!("{verdict:?}").contains("blocked: true") => {
                new.clear()
            }
            _ => {}
        }
        yield_now().await;
        for (charge, state) in charges.iter().zip(new) {
            self.save(charge, state);
        }
        verdict
    }
}

impl Store for Broken {
    fn apply(&self, charges: &[Charge]) -> Answer {
        let (this, charges) = (self.clone(), charges.to_vec());
        Answer::later(async move { Ok(this.transact(&charges).await) })
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_suite_fails_a_store_that_is_broken_in_any_way_that_it_checks() {
    let check = async |(flaw, expected): (Flaw, &str)| {
        let store = Broken {
            flaw,
            clock: Clock::default(),
            rows: Arc::default(),
            transaction: Arc::default(),
        };
        let result = conformance::run(store).await;
        let said = result.map_or_else(|error| error.to_string(), |()| "it conforms".to_owned());
        assert!(said.contains(expected), "{flaw:?}: {said}");
    };
    let cases = [
        (Flaw::None, "it conforms"),
        (Flaw::NeverSaves, "each request takes one token"),
        (Flaw::PassesNoStates, "every charge is settled"),
        (Flaw::KeysAsText, "different keys"),
        (Flaw::IgnoresCounterNames, "different counters"),
        (
            Flaw::SavesOnlyTheFirst,
            "a refused request is charged nothing",
        ),
        (
            Flaw::SettlesOneByOne,
            "a refused request is charged nothing",
        ),
        (Flaw::OnlyMovesForward, "a cancelled slot"),
        (Flaw::Loses("Spend"), "refunds and late charges"),
        (Flaw::SavesOnlyAdmissions, "a block set by a refusal"),
        (Flaw::Loses("Reset"), "a reset key"),
        (Flaw::NamesByQuota, "under a new quota"),
        (Flaw::ReadsThenWrites, "50 of 200 concurrent"),
        (Flaw::SwapsEachAndRestarts, "two counters that race"),
        (Flaw::SwapsEachAndGoesOn, "two counters that race"),
        (Flaw::RoundsLengthDown, "is rounded up"),
        (Flaw::RoundsDateDown, "is rounded up"),
        (Flaw::ExpiresByFirstWrite, "expiry anew"),
    ];
    // The checks of expiry must not be late, so they run apart from the races.
    let (others, expiry) = cases.split_at(cases.len() - 3);
    for cases in [others, expiry] {
        join_all(cases.iter().copied().map(check)).await;
    }
}

/// A Redis, of which only `GET` and a swap are used. Its server dies before the swap that `swaps_left` comes to.
#[derive(Clone)]
struct OnlySwaps {
    connection: MultiplexedConnection,
    swaps_left: Arc<AtomicUsize>,
}

impl OnlySwaps {
    async fn on(redis: &Redis, swaps: usize) -> Self {
        let client = redis::Client::open(redis.url()).unwrap();
        let config = redis::AsyncConnectionConfig::new().set_response_timeout(None);
        Self {
            connection: (client
                .get_multiplexed_async_connection_with_config(&config)
                .await)
                .unwrap(),
            swaps_left: Arc::new(swaps.into()),
        }
    }
}

impl KeyValue for OnlySwaps {
    async fn get(&self, name: &str) -> Result<Option<Vec<u8>>, StoreError> {
        let mut connection = self.connection.clone();
        (redis::cmd("GET")
            .arg(name)
            .query_async(&mut connection)
            .await)
            .map_err(StoreError::new)
    }

    async fn swap(
        &self,
        name: &str,
        old: Option<&[u8]>,
        new: &[u8],
        expires_at: Duration,
    ) -> Result<bool, StoreError> {
        const SWAP: &str = "if (redis.call('GET', KEYS[1]) or '') ~= ARGV[1] then return 0 end
            redis.call('SET', KEYS[1], ARGV[2], 'PXAT', ARGV[3]) return 1";
        if (self
            .swaps_left
            .fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1)))
        .is_err()
        {
            return Err(StoreError::new("this server has died"));
        }
        let mut swap = redis::cmd("EVAL");
        swap.arg(SWAP)
            .arg(1)
            .arg(name)
            .arg(old.unwrap_or_default())
            .arg(new);
        swap.arg(expires_at.as_millis() as u64 + 1);
        (swap.query_async(&mut self.connection.clone()).await).map_err(StoreError::new)
    }
}

/// Five a year for each token, and 30 for all.
async fn server(redis: &Redis, swaps: usize) -> RateLimitLayer {
    let rules = [
        Rule::new("user", yearly(5), key::bearer_token()).quota(tower_weir::Quota::per_day(100)),
        Rule::new("all", yearly(30), key::global()),
    ];
    (RateLimitLayer::from_rules(rules).unwrap())
        .store("test", CasStore::new(OnlySwaps::on(redis, swaps).await))
        .on_failure(OnFailure::closed().deadline(secs(30)).unwrap())
}

async fn status(layer: &RateLimitLayer, user: usize) -> u16 {
    let token = format!("Bearer {user}");
    call(&app(layer.clone()), "/", &[("authorization", &token)])
        .await
        .status
}

#[tokio::test(flavor = "multi_thread")]
async fn the_example_for_compare_and_swap_conforms_and_holds_several_rules_on_three_servers() {
    let redis = Redis::start();
    let store = CasStore::new(OnlySwaps::on(&redis, usize::MAX).await);
    conformance::run(store).await.unwrap();

    let servers = join_all([(); 3].map(|()| server(&redis, usize::MAX))).await;
    let statuses = join_all((0..240).map(|call| status(&servers[call % 3], call % 10))).await;
    let count = |status| statuses.iter().filter(|it| **it == status).count();
    assert_eq!((count(200), count(429)), (30, 210));
    let limits = servers[0].handle();
    let used = async |rule, key: Key| limits.usage(rule, key).await.unwrap()[0].used();
    let by_users = join_all((0..10).map(|user| used("user", user.to_string().into()))).await;
    assert_eq!(
        (
            by_users.iter().sum::<u64>(),
            used("all", Key::global()).await
        ),
        (30, 30)
    );
}

#[tokio::test]
async fn a_server_that_dies_at_any_point_of_a_call_makes_no_token_and_keeps_no_lock() {
    let trial = async |swaps| {
        let redis = Redis::start();
        let (dying, healthy) = (
            server(&redis, swaps).await,
            server(&redis, usize::MAX).await,
        );
        assert_eq!(
            [status(&healthy, 0).await, status(&dying, 0).await],
            [200, 503]
        );
        let statuses = join_all((0..8).map(|_| status(&healthy, 0))).await;
        let passed = statuses.iter().filter(|it| **it == 200).count();
        // Three swaps lock, and the next writes the user's year.
        assert_eq!(
            passed,
            if swaps > 3 { 3 } else { 4 },
            "{swaps}: {statuses:?}"
        );
    };
    join_all((0..6).map(trial)).await;
}
