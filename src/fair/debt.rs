//! Costs that came late, which their tenant pays off from its own share.
//!
//! The store counts a late cost at once, and that can overdraw the bucket for everyone. So each tenant
//! may overdraw it by what the other tenants still owe. Every debt is paid off in time, so the limit holds
//! in the long run.

use std::{
    collections::{BTreeSet, HashMap},
    mem,
};

use super::{ShareClaim, Tenant};
use crate::time::{Micros, SECOND};

/// The most tenants that one rule has in debt. A further late cost stands in everyone's way.
const MAX_DEBTORS: usize = 32_768;

/// The part of its share with which a tenant pays. The rest makes room for one that has not been seen yet.
const PAYS: f64 = 0.9;

/// What the tenants of one bucket see of it.
pub(super) struct Bucket {
    /// Tokens for each microsecond.
    pub(super) rate: f64,
    /// Of all the tenants that have been seen lately.
    pub(super) weight: f64,
    /// When it will be whole, by the store's last answer.
    pub(super) whole_at: Micros,
}

/// One rule's debts, by bucket.
#[derive(Default)]
pub(super) struct Debts {
    books: HashMap<u64, Book>,
    debtors: usize,
    next_purge: Micros,
}

/// All debtors pay alike for their weight, so one number says how far they have come. No payment visits them.
#[derive(Default)]
struct Book {
    /// The tokens paid so far for each unit of weight.
    paid: f64,
    at: Micros,
    rate: f64,
    /// What the bucket holds at `at`, with the late costs, as far as this server knows.
    level: f64,
    /// For each tenant: what `paid` will be when it is clear, and its weight.
    debtors: HashMap<u64, (f64, f64)>,
    /// The same ends as bits, which sort as the numbers do, each with its tenant.
    ends: BTreeSet<(u64, u64)>,
    /// Sums over the debtors.
    owed: f64,
    weight: f64,
    recent: Recent,
}

/// Late costs that an answer from the store may not include yet.
#[derive(Default)]
struct Recent {
    tokens: f64,
    /// Of those, what the store has not confirmed.
    unconfirmed: f64,
    /// When the last that it has confirmed was counted, on the store's clock.
    counted_at: Micros,
    /// By then any answer includes them, or they are lost.
    until: Micros,
}

impl Debts {
    /// What the tenants other than that of `share` owe.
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

    /// The store has counted a late cost of `tokens`, at `at` on its own clock.
    pub(super) fn confirm(&mut self, share: &ShareClaim, tokens: f64, at: Micros) {
        if let Some(Book { recent, .. }) = self.books.get_mut(&share.limit) {
            recent.unconfirmed -= tokens;
            recent.counted_at = recent.counted_at.max(at);
        }
    }

    /// Takes in the `level` that the store has found at `at` on its clock, with the request's `own` charge.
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

    /// Drops the books that idle buckets have paid off.
    fn purge(&mut self, now: Micros) {
        if now >= self.next_purge {
            self.next_purge = now + SECOND;
            (self.books).retain(|_, it| it.owed > now.saturating_sub(it.at) as f64 * it.rate);
            self.debtors = self.books.values().map(|it| it.debtors.len()).sum();
        }
    }
}

impl Book {
    /// Pays for the time since the last call, by the shares as `asker` finds them.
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

    /// A bucket that others leave idle pays debts off sooner, so no more is owed than it holds.
    fn limit_to(&mut self, level: f64) {
        // Each round ends at least one debt, or reaches the level.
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

    /// Returns what the tenant then owes.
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

    /// Takes out a tenant that `owed` no longer counts.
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
