//! Costs that came late, which their tenant pays off from its own share.
//!
//! The store counts a late cost at once, and that can overdraw the bucket for everyone. So each tenant
//! may overdraw it by what the other tenants still owe. Every debt is paid off in time, so the limit holds
//! in the long run.

use crate::time::Micros;

/// Tokens that run down evenly to nothing.
#[derive(Clone, Copy, Default)]
pub(super) struct Debt {
    tokens: f64,
    since: Micros,
    until: Micros,
}

impl Debt {
    #[inline]
    pub(super) fn left(&self, now: Micros) -> f64 {
        match self.until.saturating_sub(now.max(self.since)) {
            0 => 0.0,
            time => self.tokens * time as f64 / (self.until - self.since) as f64,
        }
    }

    /// Adds `change`, which may be below 0. The sum lasts until `until`, or as long as it did if that is longer.
    pub(super) fn add(&mut self, change: f64, now: Micros, until: Micros) {
        *self = Self {
            tokens: (self.left(now) + change).max(0.0),
            since: now,
            until: self.until.max(until),
        };
    }
}

/// What all the tenants of a bucket owe.
#[derive(Clone, Copy, Default)]
pub(super) struct Debts {
    all: Debt,
    /// What a remote store may not have counted yet.
    recent: Debt,
}

impl Debts {
    const TO_REACH_THE_STORE: Micros = 1_000_000;

    /// Adds `change` to the debt of a tenant whose share comes at `rate` tokens each microsecond.
    pub(super) fn settle(&mut self, own: &mut Debt, change: f64, rate: f64, now: Micros) {
        let before = own.left(now);
        let tokens = (before + change).max(0.0);
        *own = Debt {
            tokens,
            since: now,
            until: now + ((tokens / rate) as Micros).min(crate::time::MAX_SPAN),
        };
        self.all.add(tokens - before, now, own.until);
        (self.recent).add(change.max(0.0), now, now + Self::TO_REACH_THE_STORE);
    }

    /// A bucket that others leave idle pays debts off sooner, so no more is owed than it has `spent`.
    #[inline]
    pub(super) fn limit_to(&mut self, spent: f64, now: Micros) {
        let excess = self.all.left(now) - spent - self.recent.left(now);
        if excess > 0.0 {
            self.all.add(-excess, now, 0);
        }
    }

    /// What is owed by the tenants other than the one that owes `own`.
    #[inline]
    pub(super) fn of_others(&self, own: &Debt, now: Micros) -> u32 {
        (self.all.left(now) - own.left(now)) as u32
    }
}
