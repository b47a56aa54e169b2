//! The store in this process's memory.

mod decide;
mod growth;
mod lock;
mod packed;
mod shard;
mod sweep;
mod table;

use std::{
    fmt,
    sync::{
        Arc, Once,
        atomic::{AtomicUsize, Ordering},
    },
};

use smallvec::SmallVec;

use self::{lock::ShardLock, shard::Shard};
use super::{Answer, Charge, Step, Store, StoreId, Verdict};
use crate::{Clock, Error};

/// The most keys in a shard, which bounds the time that one call can spend growing or sweeping it.
const SHARD_KEYS: usize = 3_584;

/// Counters in this process's memory. Clones share them.
///
/// Keys are made on first use and reclaimed as others arrive, with no background task. A key is
/// kept as a 61-bit keyed fingerprint, so its length does not matter.
///
/// There is a hard cap, by default 1,100,000 keys in 32 MB. A key counts once for each quota it is
/// under. Logs, blocked keys, buckets whose charges may be refunded and keys that have moved to a
/// shorter period are larger, and also share a budget of 64 bytes per key of the cap. When either
/// is reached, the rule whose keys are filling the store gives up those that have spent the least.
///
/// ```
/// use tower_weir::{MemoryStore, Quota, RateLimitLayer, key};
///
/// let store = MemoryStore::builder().max_keys(50_000).build()?;
/// let layer = RateLimitLayer::new(Quota::per_second(10), key::client_ip()).store("api", store);
/// # Ok::<(), tower_weir::Error>(())
/// ```
#[derive(Clone)]
pub struct MemoryStore(Arc<Inner>);

struct Inner {
    clock: Clock,
    shards: Box<[ShardLock]>,
    max_wide_bytes: usize,
    /// The sum of the shards' `wide_bytes`.
    wide_bytes: AtomicUsize,
    /// The shard to trim next.
    cursor: AtomicUsize,
    warning: Once,
}

impl MemoryStore {
    const DEFAULT_MAX_KEYS: usize = 1_100_000;

    /// A store with the default cap and clock.
    pub fn new() -> Self {
        Self::with_clock(Clock::default())
    }

    /// Sets the cap or the clock.
    pub fn builder() -> MemoryStoreBuilder {
        MemoryStoreBuilder {
            max_keys: Self::DEFAULT_MAX_KEYS,
            clock: Clock::default(),
        }
    }

    pub(crate) fn with_clock(clock: Clock) -> Self {
        Self::sized(Self::DEFAULT_MAX_KEYS, clock)
    }

    /// A store that holds copies of another's counts, and so does not report that it is full.
    pub(crate) fn for_copies(clock: Clock) -> Self {
        let store = Self::with_clock(clock);
        (store.0.shards.iter()).for_each(|shard| shard.lock().reports_evictions = false);
        store.0.warning.call_once(|| ());
        store
    }

    fn sized(max_keys: usize, clock: Clock) -> Self {
        // Small stores still get several locks, if each shard stays large enough to fill evenly.
        let shards = max_keys
            .div_ceil(SHARD_KEYS)
            .max((max_keys / 1_024).min(64));
        Self(Arc::new(Inner {
            clock,
            shards: (0..shards)
                .map(|_| ShardLock::new(Shard::new(max_keys / shards)))
                .collect(),
            max_wide_bytes: max_keys.saturating_mul(64),
            wide_bytes: AtomicUsize::new(0),
            cursor: AtomicUsize::new(0),
            warning: Once::new(),
        }))
    }

    /// How many keys are held, counting those that are whole again but not yet reclaimed.
    pub fn keys(&self) -> usize {
        self.0.shards.iter().map(|shard| shard.lock().len()).sum()
    }

    pub(crate) fn verdict(&self, charges: &[Charge]) -> Verdict {
        let steps: SmallVec<[Step; 4]> = charges.iter().map(|charge| charge.step).collect();
        let mut verdict = Verdict::blank(steps.len());
        if steps.iter().any(Step::inspects) {
            let now = self.0.clock.micros();
            verdict.counted = self.decide_on_states(&steps, now, &mut verdict.outcomes);
        } else {
            self.decide(&steps, &mut verdict.outcomes);
        }
        verdict
    }

    /// Whether wide states take up most of their budget. Relaxed: a stale tally is near enough.
    fn is_crowded(&self) -> bool {
        self.0.wide_bytes.load(Ordering::Relaxed) > self.0.max_wide_bytes / 4 * 3
    }

    /// Records that locked shards went from `before` to `after` bytes. True if that broke the budget.
    fn account(&self, before: usize, after: usize) -> bool {
        // Relaxed: a tally that guards no other memory. Wrapping makes the addition subtract.
        let change = after.wrapping_sub(before);
        change != 0
            && self
                .0
                .wide_bytes
                .fetch_add(change, Ordering::Relaxed)
                .wrapping_add(change)
                > self.0.max_wide_bytes
    }

    /// Evicts wide states from shard after shard until they are a little under budget.
    ///
    /// A shard may hold only keys worth keeping. So the first round takes only from the rule that is
    /// growing, and spares those that have spent more of their quota than the key that broke the budget,
    /// which in a flood is a new one.
    /// That key itself always stays, or a log larger than the budget would never limit anyone.
    #[cold]
    fn trim(&self, share_spent: u16, in_use: &[Step]) {
        let Inner {
            shards,
            wide_bytes,
            max_wide_bytes,
            cursor,
            clock,
            ..
        } = &*self.0;
        for ceiling in [share_spent, u16::MAX] {
            for _ in 0..shards.len() {
                // Relaxed: a stale tally or a shared turn only changes which shard is trimmed.
                if wide_bytes.load(Ordering::Relaxed) <= max_wide_bytes - max_wide_bytes / 256 {
                    return;
                }
                let mut shard =
                    shards[cursor.fetch_add(1, Ordering::Relaxed) % shards.len()].lock();
                let before = shard.wide_bytes;
                shard.latest = shard.latest.max(clock.micros());
                shard.trim(ceiling, in_use);
                self.account(before, shard.wide_bytes);
            }
            self.0.warning.call_once(|| {
                tracing::warn!("the memory store is too small for its logs, and is forgetting busy keys; raise `max_keys`, or use sliding buckets");
            });
        }
    }
}

impl Default for MemoryStore {
    fn default() -> Self {
        Self::new()
    }
}

impl Store for MemoryStore {
    fn apply(&self, charges: &[Charge]) -> Answer {
        Answer::ready(Ok(self.verdict(charges)))
    }

    fn clock(&self) -> Clock {
        self.0.clock.clone()
    }

    fn __weir_id(&self) -> Option<StoreId> {
        Some(StoreId::of(&self.0))
    }
}

impl fmt::Debug for MemoryStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryStore")
            .field("keys", &self.keys())
            .finish_non_exhaustive()
    }
}

/// Sets up a [`MemoryStore`].
#[derive(Clone, Debug)]
#[must_use]
pub struct MemoryStoreBuilder {
    max_keys: usize,
    clock: Clock,
}

impl MemoryStoreBuilder {
    /// The hard cap on keys. Keys spread unevenly, so eviction can begin at about 90% of it.
    pub fn max_keys(self, max_keys: usize) -> Self {
        Self { max_keys, ..self }
    }

    /// The clock to count and wait by.
    pub fn clock(self, clock: impl Into<Clock>) -> Self {
        Self {
            clock: clock.into(),
            ..self
        }
    }

    /// Makes the store.
    ///
    /// # Errors
    ///
    /// If the cap is below 16 or above 1,000,000,000.
    pub fn build(self) -> Result<MemoryStore, Error> {
        match self.max_keys {
            max_keys @ 16..=1_000_000_000 => Ok(MemoryStore::sized(max_keys, self.clock)),
            max_keys => Err(Error::new(format!(
                "max_keys is {max_keys}; use 16 to 1,000,000,000"
            ))),
        }
    }
}
