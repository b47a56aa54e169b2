//! What the sidecar's status page is told of each decision, and can ask of a layer.

use std::sync::{Arc, atomic::Ordering};

use crate::{
    Handle, Key, Quota, Rule, RuleOutcome, Usage,
    store::{Action, Charge, RuleId},
};

/// It hears of each decision that `weir_decisions_total` counts for one rule, on the request's own thread.
pub trait Observer: Send + Sync {
    /// The rule has done that with a request of `key`.
    fn count(&self, key: &Key, outcome: RuleOutcome);
}

/// Makes `rule` tell the observer that `named` gives for its name.
pub fn observe(mut rule: Rule, named: impl FnOnce(&str) -> Arc<dyn Observer>) -> Rule {
    rule.options.observer = Some(named(&rule.options.name));
    rule
}

/// Stands in for `key` within this process.
pub fn fingerprint(key: &Key) -> u64 {
    key.fingerprint()
}

/// The seconds that are left of a block by hand.
pub fn banned_seconds(usage: &Usage) -> u32 {
    usage.banned_seconds
}

/// How a layer is doing now.
#[derive(Debug)]
#[non_exhaustive]
pub struct Health {
    /// Requests that wait for a slot or in a line.
    pub waiters: usize,
    /// The most that can.
    pub max_waiters: usize,
    /// Whether the failure policy applies, to any part of the store.
    pub is_store_failing: bool,
    /// Counters for which a correction waits for the store.
    pub corrections: usize,
}

/// How the layer of `handle` is doing. It asks the store, as no request may have done so lately.
pub async fn health(handle: &Handle) -> Health {
    let shared = handle.shared.load_full();
    let backend = &shared.backend;
    // No rule's name has a tab in it.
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

/// The requests of this process under a cap.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct CapUse {
    /// The places that are held, by all keys together.
    pub in_flight: u64,
    /// The requests in its lines.
    pub waiting: u64,
    /// What the cap is now, if it adapts.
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
        // The first of each line holds the turn to ask the store.
        None => CapUse {
            in_flight: local.shared_places.load(Ordering::Relaxed),
            waiting: held + waiting,
            adapted: None,
        },
    })
}
