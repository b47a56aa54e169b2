//! Every metric that the crate records. Without the `metrics` feature these calls do nothing.
//!
//! Labels are rule names and fixed words, never anything from a request.

use std::time::Duration;

use crate::{Priority, RuleOutcome};

pub(crate) const ENABLED: bool = cfg!(feature = "metrics");

/// A rule's counters. Each is registered at first use, when a recorder is likely to be installed.
#[derive(Debug, Default)]
pub(crate) struct RuleMetrics {
    #[cfg(feature = "metrics")]
    decisions: [[std::sync::OnceLock<metrics::Counter>; 4]; 6],
}

#[cfg(feature = "metrics")]
impl RuleMetrics {
    #[inline]
    pub(crate) fn count(&self, rule: &str, outcome: RuleOutcome, priority: Priority) {
        let register = || {
            describe();
            let (rule, outcome) = (rule.to_owned(), outcome.as_str());
            let priority = Priority::NAMED[priority as usize].0;
            metrics::counter!("weir_decisions_total", "rule" => rule, "outcome" => outcome, "priority" => priority)
        };
        self.decisions[outcome as usize][priority as usize]
            .get_or_init(register)
            .increment(1);
    }
}

#[cfg(not(feature = "metrics"))]
impl RuleMetrics {
    #[inline]
    pub(crate) fn count(&self, _: &str, _: RuleOutcome, _: Priority) {}
}

#[cfg(feature = "metrics")]
fn describe() {
    use metrics::{Unit::Seconds, describe_counter, describe_gauge, describe_histogram};
    describe_counter!(
        "weir_decisions_total",
        "Decisions by rule, outcome and priority."
    );
    describe_histogram!(
        "weir_wait_seconds",
        Seconds,
        "The waits that delayed requests were given."
    );
    describe_counter!(
        "weir_guessed_costs_total",
        "Requests whose response gave no final figure for their cost."
    );
    describe_gauge!("weir_waiters", "Requests that are waiting for their slot.");
    describe_gauge!("weir_in_flight_cap", "The present cap of an adaptive rule.");
    describe_gauge!("weir_keys", "Keys held in memory.");
    describe_counter!("weir_evictions_total", "Keys given up at the memory cap.");
    describe_histogram!(
        "weir_store_latency_seconds",
        Seconds,
        "Time spent waiting for the store."
    );
    describe_counter!(
        "weir_store_errors_total",
        "Store calls that failed or missed the deadline."
    );
    describe_gauge!(
        "weir_corrections_waiting",
        "Counters for which a refund, a late cost or a write-back waits for the store."
    );
    describe_counter!(
        "weir_dropped_tokens_total",
        "Tokens of corrections that found the queue full."
    );
    describe_counter!(
        "weir_uncertain_tokens_total",
        "Tokens of calls that failed, and that the store may or may not have counted."
    );
    describe_gauge!(
        "weir_store_failing",
        "Layers and limiters whose failure policy applies."
    );
}

macro_rules! record {
    ($(fn $name:ident($($argument:ident: $type:ty),*) $body:block)+) => {$(
        #[inline]
        #[cfg_attr(not(feature = "metrics"), allow(unused_variables))]
        pub(crate) fn $name($($argument: $type),*) {
            #[cfg(feature = "metrics")]
            $body
        }
    )+};
}

record! {
    fn waited(rule: &str, wait: Duration) {
        metrics::histogram!("weir_wait_seconds", "rule" => rule.to_owned()).record(wait);
    }
    fn waiters(change: isize) {
        metrics::gauge!("weir_waiters").increment(change as f64);
    }
    fn in_flight_cap(rule: &str, cap: f64) {
        metrics::gauge!("weir_in_flight_cap", "rule" => rule.to_owned()).set(cap);
    }
    fn keys_held(change: isize) {
        if change != 0 {
            metrics::gauge!("weir_keys").increment(change as f64);
        }
    }
    fn evicted(keys: usize) {
        metrics::counter!("weir_evictions_total").increment(keys as u64);
    }
    fn store_latency(latency: Duration) {
        metrics::histogram!("weir_store_latency_seconds").record(latency);
    }
    fn store_error() {
        metrics::counter!("weir_store_errors_total").increment(1);
    }
    fn corrections_waiting(change: isize) {
        if change != 0 {
            metrics::gauge!("weir_corrections_waiting").increment(change as f64);
        }
    }
    fn dropped(tokens: u64) {
        metrics::counter!("weir_dropped_tokens_total").increment(tokens);
    }
    fn uncertain(tokens: u64) {
        metrics::counter!("weir_uncertain_tokens_total").increment(tokens);
    }
    fn store_failing(failing: bool) {
        metrics::gauge!("weir_store_failing").increment(if failing { 1.0 } else { -1.0 });
    }
}

#[cfg(feature = "body-cost")]
record! {
    fn cost_guessed(rule: &str) {
        metrics::counter!("weir_guessed_costs_total", "rule" => rule.to_owned()).increment(1);
    }
}

/// Warns, once, that a caller stopped waiting before the store's deadline. The breaker does not
/// report that case.
pub(crate) fn store_late() {
    static WARNING: std::sync::Once = std::sync::Once::new();
    WARNING.call_once(|| {
        tracing::warn!("the rate limit store was slower than a caller could wait, and its failure policy answered; if that recurs, raise the caller's timeout");
    });
}
