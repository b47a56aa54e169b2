//! Hooks for the sidecar's status page: a callback for each decision, and queries of a layer's state.

use std::sync::{Arc, atomic::Ordering};

use crate::{
    Handle, Key, Quota, Rule, RuleOutcome, Usage,
    store::{Action, Charge, RuleId},
};

/// Receives each decision that `weir_decisions_total` counts for one rule. It is called on the
/// request's own thread.
pub trait Observer: Send + Sync {
    /// Records the rule's `outcome` for a request with this `key`.
    fn count(&self, key: &Key, outcome: RuleOutcome);
}

/// Attaches an observer to `rule`. `named` is called with the rule's name, and returns the observer.
pub fn observe(mut rule: Rule, named: impl FnOnce(&str) -> Arc<dyn Observer>) -> Rule {
    rule.options.observer = Some(named(&rule.options.name));
    rule
}

/// A hash that identifies `key` within this process.
pub fn fingerprint(key: &Key) -> u64 {
    key.fingerprint()
}

/// The seconds that are left of a ban, which is a block that an operator made.
pub fn banned_seconds(usage: &Usage) -> u32 {
    usage.banned_seconds
}

/// How a layer is doing now.
#[derive(Debug)]
#[non_exhaustive]
pub struct Health {
    /// The number of requests that are waiting for a slot or in a line.
    pub waiters: usize,
    /// The most requests that can wait at once.
    pub max_waiters: usize,
    /// Whether the failure policy applies, to any part of the store.
    pub is_store_failing: bool,
    /// The number of counters with a correction that is waiting to be sent to the store.
    pub corrections: usize,
}

/// The health of the layer of `handle`. This probes the store, since it may be that no request has
/// called the store lately.
pub async fn health(handle: &Handle) -> Health {
    let shared = handle.shared.load_full();
    let backend = &shared.backend;
    // A rule's name cannot contain a tab, so this name collides with none.
    let id = RuleId::new(&shared.policy.get().namespace().name, "\thealth");
    let look = Charge::new(&id, Key::global(), 0, Quota::per_second(1), Action::Inspect);
    let has_answered = backend.administer(&[look]).await.is_ok();
    let (waiters, max_waiters) = backend.waiters.seats();
    let (is_store_failing, corrections) = backend.trouble();
    Health {
        waiters,
        max_waiters,
        is_store_failing: is_store_failing || !has_answered,
        corrections,
    }
}

/// This process's use of a cap on requests in flight.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct CapUse {
    /// The places that are held, by all keys together.
    pub in_flight: u64,
    /// The number of requests that are waiting in the cap's lines.
    pub waiting: u64,
    /// The cap's current size, if it is adaptive.
    pub adapted: Option<u64>,
}

/// `None` unless `rule` is a cap.
pub fn cap_use(handle: &Handle, rule: &str) -> Option<CapUse> {
    let policy = handle.shared.load().policy.get();
    let local = &policy.find(rule)?.limit.local;
    let occupancy = local.cap.as_ref().or(local.line.as_ref())?;
    let (held, waiting) = occupancy.totals();
    Some(match local.cap {
        Some(_) => CapUse {
            in_flight: held,
            waiting,
            adapted: occupancy.adapted(),
        },
        // Under a shared cap, `held` counts the first waiter of each line, which holds the turn to ask
        // the store. Those requests are still waiting.
        None => CapUse {
            in_flight: local.shared_places.load(Ordering::Relaxed),
            waiting: held + waiting,
            adapted: None,
        },
    })
}
