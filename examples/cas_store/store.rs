//! A `Store` on any key-value store that can compare and swap one value.
//!
//! A request's counters must change together. So the store locks each counter with one swap, in the order of
//! their names, and then writes and unlocks each with a second swap. The lock is part of the value, so a
//! server whose lock has been taken over cannot write.

use std::{sync::Arc, time::Duration};

use sha2::{Digest, Sha256};
use tokio::{
    sync::{Semaphore, oneshot},
    time::sleep,
};
use tower_weir::{
    Clock,
    store::{self, Answer, Charge, State, Store, StoreError, Verdict},
};

/// What the database must offer.
pub(crate) trait KeyValue: Send + Sync + 'static {
    fn get(&self, name: &str) -> impl Future<Output = Result<Option<Vec<u8>>, StoreError>> + Send;

    /// Writes `new` if the value is still `old`, and says whether it was. The value can be deleted from
    /// `expires_at`, which is a time since the Unix epoch.
    fn swap(
        &self,
        name: &str,
        old: Option<&[u8]>,
        new: &[u8],
        expires_at: Duration,
    ) -> impl Future<Output = Result<bool, StoreError>> + Send;
}

/// After this long, the holder of a lock is assumed to have died.
const LOCK_TERM: Duration = Duration::from_secs(2);
const DEADLINE: Duration = Duration::from_secs(5);

/// A value has three parts: when its lock ends (0 if it is unlocked), when it expires, and the state. Each
/// time is 8 bytes of microseconds.
fn encode(locked_until: Duration, expires_at: Duration, state: &[u8]) -> Vec<u8> {
    let [lock, expiry] = [locked_until, expires_at].map(|it| (it.as_micros() as u64).to_le_bytes());
    [&lock, &expiry, state].concat()
}

fn decode(value: &[u8]) -> Option<(Duration, Duration, &[u8])> {
    let ((lock, rest), time) = (value.split_first_chunk()?, |it| {
        Duration::from_micros(u64::from_le_bytes(it))
    });
    let (expiry, state) = rest.split_first_chunk()?;
    Some((time(*lock), time(*expiry), state))
}

/// Keys may be secrets, so a name holds only a digest.
fn name(charge: &Charge) -> String {
    let digest = Sha256::digest(charge.key().to_bytes());
    let digest: String = digest[..16]
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect();
    format!("{}:{digest}", charge.counter())
}

/// A counter that this server has locked.
struct Locked {
    /// The index of this counter's charge in the request.
    index: usize,
    name: String,
    value: Vec<u8>,
    state: State,
    expires_at: Duration,
}

pub(crate) struct CasStore<K>(Arc<Inner<K>>);

struct Inner<K> {
    database: K,
    /// Each server reads its own clock, so keep those within a second of each other.
    clock: Clock,
    /// Bounds the requests that compete for locks. The rest wait here, in order.
    turns: Semaphore,
}

impl<K: KeyValue> CasStore<K> {
    pub(crate) fn new(database: K) -> Self {
        Self(Arc::new(Inner {
            database,
            clock: Clock::default(),
            turns: Semaphore::new(16),
        }))
    }
}

impl<K: KeyValue> Store for CasStore<K> {
    fn apply(&self, charges: &[Charge]) -> Answer {
        let (inner, charges) = (self.0.clone(), charges.to_vec());
        let (mut reply, answer) = oneshot::channel();
        // The answer is dropped if the client leaves, and that must not leave counters locked. So a task does the
        // work, and gives up only before it has begun.
        tokio::spawn(async move {
            let _turn = tokio::select! {
                biased;
                turn = inner.turns.acquire() => turn,
                () = reply.closed() => return,
            };
            drop(reply.send(inner.transact(&charges).await));
        });
        Answer::later(async { answer.await.map_err(StoreError::new)? })
    }

    fn deadline(&self) -> Duration {
        DEADLINE
    }
}

impl<K: KeyValue> Inner<K> {
    async fn transact(&self, charges: &[Charge]) -> Result<Verdict, StoreError> {
        let mut names: Vec<_> = charges.iter().map(name).zip(0..).collect();
        names.sort();
        let (mut locks, give_up_at) = (Vec::new(), self.clock.now() + DEADLINE);
        for (name, index) in names {
            match self.lock(name, index, give_up_at).await {
                Ok(locked) => locks.push(locked),
                Err(error) => return Err(self.abandon(&locks, &error).await),
            }
        }
        locks.sort_by_key(|locked| locked.index);
        let mut states: Vec<State> = locks.iter().map(|locked| locked.state.clone()).collect();

        let verdict = store::settle(charges, &mut states, self.clock.now());

        // If one write fails, others may have succeeded. So the error is not `not_applied`.
        let mut result = Ok(verdict);
        for (locked, state) in locks.iter().zip(&states) {
            result = self
                .unlock(locked, state, state.expires_at())
                .await
                .and(result);
        }
        result
    }

    async fn lock(
        &self,
        name: String,
        index: usize,
        give_up_at: Duration,
    ) -> Result<Locked, StoreError> {
        while self.clock.now() < give_up_at {
            let old = self.database.get(&name).await?;
            let (locked_until, expires_at, bytes) =
                old.as_deref().and_then(decode).unwrap_or_default();
            let now = self.clock.now();
            if locked_until <= now {
                // A new lock always ends later than the one it replaces, so the old holder's swap will fail.
                let until = now + LOCK_TERM;
                let value = encode(until, expires_at, bytes);
                if (self
                    .database
                    .swap(&name, old.as_deref(), &value, expires_at.max(until)))
                .await?
                {
                    let state = State::from_bytes(bytes).unwrap_or_default();
                    return Ok(Locked {
                        index,
                        name,
                        value,
                        state,
                        expires_at,
                    });
                }
            }
            sleep(Duration::from_millis(1)).await;
        }
        Err(StoreError::new("a counter stayed locked"))
    }

    async fn unlock(
        &self,
        locked: &Locked,
        state: &State,
        expires_at: Duration,
    ) -> Result<(), StoreError> {
        let value = encode(Duration::ZERO, expires_at, &state.to_bytes());
        match (self
            .database
            .swap(&locked.name, Some(&locked.value), &value, expires_at))
        .await?
        {
            true => Ok(()),
            false => Err(StoreError::new("a lock ran out")),
        }
    }

    /// Unlocks the counters unchanged, and returns an error that says the call is safe to send again.
    async fn abandon(&self, locks: &[Locked], cause: &StoreError) -> StoreError {
        for locked in locks {
            drop(self.unlock(locked, &locked.state, locked.expires_at).await);
        }
        StoreError::not_applied(cause.to_string())
    }
}
