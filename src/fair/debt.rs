//! Debts: late costs, which the tenant that caused them pays off from its own share.
//!
//! The store counts a late cost at once, which can overdraw the bucket for everyone. So each tenant
//! may overdraw the bucket by what the other tenants still owe. Every debt is eventually paid off,
//! so the limit holds in the long run.

use std::{
    collections::{BTreeSet, HashMap},
    mem,
};

use super::{ShareClaim, Tenant};
use crate::time::{Micros, SECOND};

/// The most tenants that can be in debt under one rule. Beyond that, a late cost is not recorded as
/// a debt, and so holds up every tenant.
const MAX_DEBTORS: usize = 32_768;

/// The fraction of its share that a tenant pays toward its debt. The rest leaves room for a tenant
/// that has not been seen yet.
const PAYS: f64 = 0.9;

/// The figures of one bucket that its tenants' debts depend on.
pub(super) struct Bucket {
    /// The refill rate, in tokens per microsecond.
    pub(super) rate: f64,
    /// The total weight of the tenants that have been seen lately.
    pub(super) weight: f64,
    /// When the bucket will be full, according to the store's last answer.
    pub(super) whole_at: Micros,
}

/// One rule's debts, by bucket.
#[derive(Default)]
pub(super) struct Debts {
    books: HashMap<u64, Book>,
    debtors: usize,
    next_purge: Micros,
}

/// The debts on one bucket. Every debtor pays at the same rate per unit of weight, so the one
/// number `paid` tracks them all, and a payment need not visit each debtor.
#[derive(Default)]
struct Book {
    /// The tokens paid so far for each unit of weight.
    paid: f64,
    at: Micros,
    rate: f64,
    /// The tokens spent and not yet drained at `at`, including late costs, as far as this server knows.
    level: f64,
    /// For each tenant in debt: the value of `paid` at which its debt ends, and its weight.
    debtors: HashMap<u64, (f64, f64)>,
    /// The debtors in the order in which their debts end, as (end, tenant). An end is stored as the
    /// bits of its float, which sort in the same order as the number.
    ends: BTreeSet<(u64, u64)>,
    /// `owed` and `weight` are sums over the debtors.
    owed: f64,
    weight: f64,
    recent: Recent,
}

/// Late costs that an answer from the store may not include yet.
#[derive(Default)]
struct Recent {
    tokens: f64,
    /// The part of `tokens` that the store has not confirmed.
    unconfirmed: f64,
    /// When the store counted the latest confirmed cost, on the store's clock.
    counted_at: Micros,
    /// After this time, every answer includes these costs, or else they were lost.
    until: Micros,
}

impl Debts {
    /// The total debt of all tenants other than the tenant of `share`.
    #[inline]
    pub(super) fn of_others(
        &mut self,
        share: &ShareClaim,
        bucket: impl FnOnce() -> Bucket,
        now: Micros,
    ) -> u32 {
        match self.debtors {
            0 => 0,
            _ => self.change(share, &bucket(), 0.0, now) as u32,
        }
    }

    /// Adds `change`, which may be below 0, to the tenant's debt. Returns what the others owe.
    pub(super) fn change(
        &mut self,
        share: &ShareClaim,
        bucket: &Bucket,
        mut change: f64,
        now: Micros,
    ) -> f64 {
        if self.debtors >= MAX_DEBTORS {
            self.purge(now);
            change = change.min(0.0);
        }
        if change <= 0.0 && !self.books.contains_key(&share.limit) {
            return 0.0;
        }
        let book = self.books.entry(share.limit).or_default();
        self.debtors -= book.debtors.len();
        book.advance(share.tenant, bucket, now);
        let own = book.change(share.tenant, change, now);
        let others = book.owed - own;
        self.debtors += book.debtors.len();
        if book.debtors.is_empty() {
            self.books.remove(&share.limit);
        }
        others
    }

    /// Records that the store counted a late cost of `tokens`, at time `at` on the store's clock.
    pub(super) fn confirm(&mut self, share: &ShareClaim, tokens: f64, at: Micros) {
        if let Some(Book { recent, .. }) = self.books.get_mut(&share.limit) {
            recent.unconfirmed -= tokens;
            recent.counted_at = recent.counted_at.max(at);
        }
    }

    /// Updates the book with the bucket's `level`, as the store reported it at time `at` on the
    /// store's clock. `own` is the part of that level that this request was charged.
    #[inline]
    pub(super) fn observe(
        &mut self,
        share: &ShareClaim,
        (level, own): (f64, f64),
        at: Micros,
        now: Micros,
    ) {
        if self.debtors > 0
            && let Some(book) = self.books.get_mut(&share.limit)
        {
            let recent = &book.recent;
            let may_lack =
                now < recent.until && (recent.unconfirmed > 0.0 || at <= recent.counted_at);
            let level = level + if may_lack { recent.tokens } else { 0.0 };
            book.level = level + now.saturating_sub(book.at) as f64 * book.rate;
            self.debtors -= book.debtors.len();
            book.limit_to(level - own);
            self.debtors += book.debtors.len();
            if book.debtors.is_empty() {
                self.books.remove(&share.limit);
            }
        }
    }

    /// Drops the books of buckets that have been idle long enough to pay off all their debts.
    fn purge(&mut self, now: Micros) {
        if now >= self.next_purge {
            self.next_purge = now + SECOND;
            (self.books).retain(|_, it| it.owed > now.saturating_sub(it.at) as f64 * it.rate);
            self.debtors = self.books.values().map(|it| it.debtors.len()).sum();
        }
    }
}

impl Book {
    /// Makes the payments for the time since the last call. Shares are worked out with `asker`
    /// among the active tenants.
    fn advance(&mut self, asker: Tenant, bucket: &Bucket, now: Micros) {
        let beside = if self.debtors.contains_key(&asker.fingerprint) {
            0.0
        } else {
            asker.weight().into()
        };
        let drained = now.saturating_sub(self.at) as f64 * bucket.rate;
        self.pay(PAYS * drained / bucket.weight.max(self.weight + beside));
        (self.at, self.rate) = (now, bucket.rate);
        self.level =
            (self.level - drained).max(bucket.whole_at.saturating_sub(now) as f64 * bucket.rate);
        self.limit_to(self.level);
    }

    /// Pays debts off until their total is at most `level`. If the other tenants leave the bucket
    /// idle, it drains the late costs sooner than the debtors' shares would.
    fn limit_to(&mut self, level: f64) {
        // Each round either clears at least one debt, or brings the total down to the level.
        let mut debtors = usize::MAX;
        while self.owed > level.max(0.0)
            && self.debtors.len() < mem::replace(&mut debtors, self.debtors.len())
        {
            self.pay((self.owed - level.max(0.0)) / self.weight);
        }
    }

    /// Each debtor pays `tokens` for each unit of its weight, or what it owes if that is less.
    fn pay(&mut self, tokens: f64) {
        let target = self.paid + tokens;
        while let Some(&(end, tenant)) = self
            .ends
            .first()
            .filter(|it| f64::from_bits(it.0) <= target)
        {
            self.owed -= (f64::from_bits(end) - self.paid) * self.weight;
            self.paid = f64::from_bits(end);
            self.remove(tenant);
        }
        self.owed -= (target - self.paid) * self.weight;
        self.paid = if self.debtors.is_empty() { 0.0 } else { target };
    }

    /// Adds `change` to the tenant's debt, and returns what the tenant then owes.
    fn change(&mut self, tenant: Tenant, change: f64, now: Micros) -> f64 {
        let owes = |&(end, weight): &(f64, f64)| (end - self.paid) * weight;
        let before = self.debtors.get(&tenant.fingerprint).map_or(0.0, owes);
        if change == 0.0 {
            return before;
        }
        let (after, weight) = ((before + change).max(0.0), f64::from(tenant.weight()));
        (self.owed, self.level) = (self.owed - before, (self.level + change).max(0.0));
        self.remove(tenant.fingerprint);
        if after > 0.0 {
            let end = self.paid + after / weight;
            self.debtors.insert(tenant.fingerprint, (end, weight));
            self.ends.insert((end.to_bits(), tenant.fingerprint));
            (self.owed, self.weight) = (self.owed + after, self.weight + weight);
        }
        if now >= self.recent.until {
            self.recent = Recent {
                until: now + SECOND,
                ..Recent::default()
            };
        }
        self.recent.tokens += change.max(0.0);
        self.recent.unconfirmed += change.max(0.0);
        after
    }

    /// Removes a debtor. The caller must already have subtracted its debt from `owed`.
    fn remove(&mut self, tenant: u64) {
        if let Some((end, weight)) = self.debtors.remove(&tenant) {
            self.ends.remove(&(end.to_bits(), tenant));
            self.weight -= weight;
        }
        if self.debtors.is_empty() {
            self.owed = 0.0;
        }
    }
}
