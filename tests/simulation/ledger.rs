//! The least and the most that one counter can hold, by the record of what was served.
//!
//! The two are equal unless a request has waited or the store took time. Each further gap between them is
//! an exception, and is named as it is in `docs/guarantees.md`.

use crate::{
    arithmetic::{Charge, counted, drained},
    record::{Record, Visit},
    scenario::*,
};

/// Timers have a resolution of 1 ms, and a request may sleep several times.
pub const TIMERS: Ms = 4;

/// Floats stand in for exact fractions of a token.
pub const TINY: f64 = 1e-9;

/// One rule's quota of one period, for one key.
pub struct Ledger<'a> {
    pub rule: &'a Rule,
    pub id: (usize, Option<u8>, Ms),
    pub entries: Vec<Entry<'a>>,
    /// Of all that tiers and reloads have put the counter under.
    fastest: Quota,
    slowest: Quota,
    second_call: Ms,
    /// Whether it is shared fairly, and its costs can come late.
    has_debts: bool,
    /// When a request under the rule, of any key, first cost less than its estimate.
    first_overestimate: Ms,
}

/// One request under the quota.
pub struct Entry<'a> {
    pub index: usize,
    pub visit: &'a Visit,
    pub quota: Quota,
    pub cost: f64,
    /// When its true cost was set, and to what.
    settled: Option<(Ms, f64)>,
    /// The earliest instant that it can count from.
    counts_from: Ms,
    /// The latest slot that it can have booked.
    last_slot: Ms,
    /// Exception, "An outage": until then the store may lack its charge or its refund. 0 if it met no outage.
    lands_by: Ms,
    /// Exception, "An outage": one of its calls may have failed without saying whether it ran.
    pub is_doubtful: bool,
    /// Exception, "An outage": the store may never count it.
    pub may_be_uncounted: bool,
    /// Whether it was refused before anything was charged.
    was_turned_away: bool,
    /// Whether it may have been charged, given that back, and been charged again.
    may_retake: bool,
    /// Whether this quota may have made it wait.
    may_be_queued: bool,
}

/// Whether the visit may have met a failed store, up to the last correction that it sent.
pub fn is_in_outage(record: &Record, visit: &Visit) -> bool {
    (record.outages.iter()).any(|&(server, from, to)| {
        server == visit.request.server && from <= visit.ended + 200 && visit.arrived <= to
    })
}

/// By when all that a visit in an outage has left waiting is in the store, and whether a call may have
/// failed without saying if it ran.
fn lands_by(scenario: &Scenario, visit: &Visit) -> (Ms, bool) {
    /// The longest pause between tries, and a few calls.
    const TO_CATCH_UP: Ms = 1_000;
    let mut faults: Vec<_> = (scenario.events.iter())
        .filter_map(|&(at, it)| Some((scenario.start + at, it.fault()?, it)))
        .collect();
    faults.sort_by_key(|it| it.0);
    let (mut by, mut is_doubtful) = (visit.ended + visit.in_store + TO_CATCH_UP, false);
    for (from, lasts, fault) in faults {
        if from <= by && from + lasts + TO_CATCH_UP >= visit.arrived {
            by = by.max(from + lasts + TO_CATCH_UP);
            is_doubtful |= !matches!(fault, Event::StoreDown { .. });
        }
    }
    (by, is_doubtful)
}

impl Entry<'_> {
    /// The estimate, or the true cost if that is higher.
    pub fn dearest(&self) -> f64 {
        self.settled.map_or(self.cost, |it| it.1.max(self.cost))
    }

    fn is_refunded(&self) -> bool {
        self.visit.called.is_none() || self.settled.is_some_and(|paid| paid.1 < self.cost)
    }

    fn met_outage(&self) -> bool {
        self.lands_by > 0
    }

    fn is_in_doubt(&self, now: Ms) -> bool {
        now < self.lands_by
    }
}

/// The rules that can refuse or delay `request`.
pub fn enforced<'a>(
    scenario: &'a Scenario,
    request: &Request,
) -> impl Iterator<Item = (usize, &'a Rule)> {
    let applies =
        |rule: &Rule| rule.matches(request) && rule.cost_of(request) > 0 && !rule.is_shadow;
    scenario
        .rules
        .iter()
        .enumerate()
        .filter(move |it| applies(it.1))
}

pub fn ledgers<'a>(scenario: &'a Scenario, record: &'a Record) -> Vec<Ledger<'a>> {
    let mut ledgers: Vec<Ledger<'_>> = Vec::new();
    for (index, visit) in record.visits.iter().enumerate() {
        let request = &visit.request;
        for (at, rule) in (scenario.rules.iter().enumerate()).filter(|it| it.1.matches(request)) {
            for quota in rule.quotas(visit.version, request.is_pro) {
                let id = (at, rule.key_of(request), quota.period);
                if !ledgers.iter().any(|it| it.id == id) {
                    ledgers.push(Ledger {
                        rule,
                        id,
                        entries: Vec::new(),
                        fastest: quota,
                        slowest: quota,
                        first_overestimate: Ms::MAX,
                        second_call: scenario.second_call(),
                        has_debts: rule.is_fair
                            && !rule.is_shadow
                            && (rule.adjusts || scenario.has_receipts),
                    });
                }
                let ledger = ledgers.iter_mut().find(|it| it.id == id).unwrap();
                ledger.add(scenario, record, index, quota);
            }
        }
    }
    for at in 0..ledgers.len() {
        let siblings = ledgers.iter().filter(|it| it.id.0 == ledgers[at].id.0);
        let cheaper = |it: &Entry<'_>| {
            it.settled
                .filter(|paid| paid.1 < it.cost)
                .map(|paid| paid.0)
        };
        let first = siblings
            .flat_map(|it| &it.entries)
            .filter_map(cheaper)
            .min();
        ledgers[at].first_overestimate = first.unwrap_or(Ms::MAX);
    }
    ledgers.iter_mut().for_each(Ledger::find_queued);
    ledgers
}

impl<'a> Ledger<'a> {
    fn add(&mut self, scenario: &Scenario, record: &'a Record, index: usize, quota: Quota) {
        let (rule, visit) = (self.rule, &record.visits[index]);
        let request = &visit.request;
        if quota.count > self.fastest.count || quota.capacity > self.fastest.capacity {
            self.fastest = quota;
        }
        if quota.count < self.slowest.count || quota.capacity < self.slowest.capacity {
            self.slowest = quota;
        }
        let (mut by_other_key, mut by_shorter, mut by_longer, mut by_cap) =
            (false, false, false, false);
        for (at, other) in enforced(scenario, request).filter(|it| it.1.max_wait > 0) {
            by_cap |= other.is_cap();
            let quotas = other.quotas(visit.version, request.is_pro);
            for period in quotas
                .iter()
                .map(|it| it.period)
                .filter(|&it| (at, it) != (self.id.0, self.id.2))
            {
                let is_same_key = other.key_of(request) == self.id.1;
                by_other_key |= !is_same_key;
                by_shorter |= is_same_key && period <= quota.period;
                by_longer |= is_same_key && period >= quota.period;
            }
        }
        // Exception, "Waiting for several quotas": a quota counts a request from when it let it pass.
        let may_pass_early = by_other_key || (by_shorter && !quota.kind.is_window());
        let waited = visit.waited() > 0;
        // It gives its place back for a wait, which is time in the store too.
        let has_shared_cap = enforced(scenario, request).any(|it| it.1.is_shared_cap());
        let counts_from = match may_pass_early || !waited {
            true => visit.arrived,
            false => visit.decided() - visit.in_store - TIMERS,
        };
        let true_cost = match request.ending {
            Ending::Costs(cost) if rule.adjusts => Some(cost),
            Ending::Settles(cost) if scenario.has_receipts => Some(cost),
            _ => None,
        };
        let booked = if rule.is_shadow {
            visit.ended
        } else {
            visit.arrived + visit.in_store
        };
        let (lands_by, is_doubtful) = if is_in_outage(record, visit) {
            lands_by(scenario, visit)
        } else {
            (0, false)
        };
        let is_written_back = match scenario.store {
            Store::Remote { .. } if rule.is_soft => {
                rule.adjusts || scenario.has_receipts || quota.period >= 3_600_000
            }
            Store::Memory
            | Store::Remote {
                on_failure: OnFailure::Closed,
                ..
            } => true,
            _ if rule.max_wait > 0 && quota.kind.is_window() && (waited || rule.is_shadow) => false,
            _ => rule.adjusts || scenario.has_receipts || scenario.stands_in_for(&quota),
        };
        self.entries.push(Entry {
            index,
            visit,
            quota,
            cost: rule.cost_of(request).into(),
            settled: visit.handled.zip(true_cost.map(f64::from)),
            counts_from: counts_from.max(visit.arrived),
            last_slot: booked + rule.patience(request) + TIMERS,
            lands_by,
            is_doubtful,
            may_be_uncounted: is_doubtful || (lands_by > 0 && !is_written_back),
            was_turned_away: visit.refusal().is_some()
                && !waited
                // Its refunds count as time in the store, and can hide a wait that was shorter.
                && (visit.waited() == 0 || lands_by > 0)
                && !(by_cap && visit.in_store > 0)
                && !(has_shared_cap && visit.in_store > scenario.latency() + self.second_call),
            may_retake: waited && (by_cap || by_shorter || by_longer),
            may_be_queued: false,
        });
    }

    fn find_queued(&mut self) {
        for at in 0..self.entries.len() {
            let entry = &self.entries[at];
            let has_waited =
                entry.visit.waited() > 0 || entry.visit.reply.is_none() || entry.met_outage();
            let may_wait = self.rule.max_wait > 0 && (has_waited || self.rule.is_shadow);
            self.entries[at].may_be_queued = may_wait && self.may_lack_room(entry);
        }
    }

    pub fn find(&self, index: usize) -> Option<&Entry<'a>> {
        self.entries.iter().find(|it| it.index == index)
    }

    pub fn largest_capacity(&self) -> f64 {
        self.fastest.capacity.into()
    }

    /// Whether the store surely has the charge of `entry` at `now`, if it ran.
    pub fn is_stored(entry: &Entry<'_>, now: Ms) -> bool {
        !entry.may_be_uncounted && !entry.is_in_doubt(now)
    }

    /// The least that counts at `now`, of the requests that `are_in` and the estimate of `newest`. Costs that
    /// were settled above their estimate count if that was before `settled_by`.
    pub fn least(
        &self,
        now: Ms,
        settled_by: Ms,
        are_in: impl Fn(&Entry<'_>) -> bool,
        newest: Option<&Entry<'_>>,
    ) -> f64 {
        // Exceptions, "A quota that changes" and "Refunds": a slot stays where it was booked, though a bucket may
        // drain sooner at a new rate, or after a refund that a reserve left room for.
        let may_drain_sooner = self.fastest != self.slowest
            || ((self.rule.sheds || self.rule.is_fair)
                && self.entries.iter().any(Entry::is_refunded));
        let from = |it: &Entry<'_>| match self.fastest.kind.is_bucket() && may_drain_sooner {
            true => it.visit.arrived,
            false => it.counts_from,
        };
        let mut charges = Vec::from_iter(newest.map(|it| (from(it), it.cost)));
        let is_sure = |it: &&Entry<'_>| it.visit.called.is_some() && are_in(it);
        for entry in self.entries.iter().filter(is_sure) {
            let (at, cost) = entry.settled.unwrap_or((Ms::MAX, entry.cost));
            // Exception, "An outage": a bucket drains what waits to be sent, beside what it holds.
            let lost = match self.fastest.kind.is_bucket() && entry.met_outage() {
                true => drained(&self.fastest, entry.lands_by.min(now) - entry.visit.arrived),
                false => 0.0,
            };
            let estimate = if at <= now {
                cost.min(entry.cost)
            } else {
                entry.cost
            };
            // Exception, "Fair shares": the rest of an estimate is then paid when the request has ended.
            let is_deferred = self.charges_less(entry.visit.arrived)
                && now <= entry.visit.ended + self.second_call;
            let estimate = if is_deferred {
                estimate.min(1.0)
            } else {
                estimate
            };
            charges.push((from(entry), (estimate - lost).max(0.0)));
            if at.saturating_add(self.second_call) < settled_by && cost > entry.cost {
                charges.push((at, (cost - entry.cost - lost).max(0.0)));
            }
        }
        // Exception, "An outage": each server rounds down what is left of the window before, when it writes
        // that back for one list of quotas.
        let met_outage = self.entries.iter().filter(|it| it.met_outage());
        let mut servers: Vec<_> = met_outage
            .map(|it| {
                (
                    it.visit.request.server,
                    it.visit.request.is_pro,
                    it.visit.version == Version::First,
                )
            })
            .collect();
        servers.sort_unstable();
        servers.dedup();
        let rounding = servers.len() * usize::from(self.fastest.kind == Kind::SlidingWindow);
        counted(&self.fastest, charges, now) - rounding as f64 - self.loose_refunds(now, true)
    }

    /// [`least`](Self::least), of what stands in the way of `newest`.
    pub fn least_for_tenant(
        &self,
        now: Ms,
        settled_by: Ms,
        are_in: impl Fn(&Entry<'_>) -> bool,
        newest: Option<&Entry<'_>>,
    ) -> f64 {
        if !self.has_debts {
            return self.least(now, settled_by, are_in, newest);
        }
        // Exception, "Fair shares": a tenant can be charged as little as 1 up front once an estimate has proved
        // too high, and a late cost stands only in its own tenant's way.
        let saved = newest
            .filter(|it| self.charges_less(it.visit.arrived))
            .map_or(0.0, |it| it.cost - 1.0);
        let ended_late = |it: &Entry<'_>| self.charges_less(it.visit.arrived);
        self.least(now, 0, |it| are_in(it) && !ended_late(it), newest) - saved
    }

    /// Whether a request can have been charged less than its estimate by `now`.
    pub fn charges_less(&self, now: Ms) -> bool {
        self.has_debts && self.first_overestimate <= now
    }

    /// Exception, "An outage": the refund of a charge that was written back is a credit. It can miss in a log
    /// or a sliding window, or behind a queue. `with_doubtful` adds those whose charge may never have been made.
    fn loose_refunds(&self, now: Ms, with_doubtful: bool) -> f64 {
        let kind = self.fastest.kind;
        let can_miss = kind.is_log()
            || kind == Kind::SlidingWindow
            || (kind.is_window() && self.rule.max_wait > 0);
        (self.entries.iter())
            .filter(|it| it.visit.arrived <= now && (it.is_refunded() || it.may_retake))
            .filter(|it| {
                (can_miss && it.met_outage() && !it.was_turned_away)
                    || (with_doubtful && it.is_doubtful)
            })
            .map(|it| it.cost)
            .sum()
    }

    /// The most that can count at `now`, leaving out the visit at `except`.
    pub fn most(&self, now: Ms, except: Option<usize>) -> f64 {
        let entries = self
            .entries
            .iter()
            .filter(|it| it.visit.arrived <= now && Some(it.index) != except);
        counted(
            &self.slowest,
            entries
                .flat_map(|it| self.possible_charges(it, now))
                .collect(),
            now,
        ) + self.loose_refunds(now, false)
    }

    fn possible_charges(&self, entry: &Entry<'_>, now: Ms) -> Vec<Charge> {
        let (visit, cost, kind) = (entry.visit, entry.cost, entry.quota.kind);
        let slot = if entry.may_be_queued {
            entry.last_slot
        } else {
            0
        };
        // Exception, "Refunds": what has drained from a bucket is not given back a second time.
        let drained_by = |at: Ms| match kind.is_bucket() {
            true => drained(&self.fastest, (at - visit.arrived).max(0)),
            false => 0.0,
        };
        let mut charges = Vec::new();
        if let Some(called) = visit.called {
            let charged = match (self.rule.is_shadow, entry.met_outage()) {
                (true, _) => called.max(slot) + self.second_call,
                (false, true) => visit.decided().max(slot),
                (false, false) => visit.decided(),
            };
            // Exception, "An outage": what is written back counts from then.
            let landed = entry.lands_by;
            let deferred = if self.charges_less(visit.arrived) {
                visit.ended + self.second_call
            } else {
                0
            };
            let charged = charged.max(landed).max(deferred);
            let (at, settled) = entry.settled.filter(|it| it.0 <= now).unwrap_or((0, cost));
            // A shadow rule's correction waits for the store's answer to its charge.
            let sent = landed.max(at + self.second_call + 200 * Ms::from(self.rule.is_shadow));
            if settled > cost {
                // It is spent after any slots that are booked.
                charges.extend([(charged, cost), (sent + self.rule.max_wait, settled - cost)]);
            } else if now <= sent || self.may_keep(entry, sent) {
                charges.push((charged, cost));
            } else {
                charges.push((charged, cost.min(settled + drained_by(sent))));
            }
        } else if !self.rule.is_shadow && (entry.is_doubtful || !entry.was_turned_away) {
            // The store's answer may still be on its way when the client leaves.
            let given_back = entry
                .lands_by
                .max(visit.ended + visit.in_store + 2 * self.second_call);
            charges.push(
                match now <= given_back || self.may_keep(entry, given_back) {
                    true => (given_back.max(slot), cost),
                    false => (given_back, cost.min(drained_by(given_back))),
                },
            );
        }
        // Exception, "A quota that changes": a wait for the end of a block is booked as tokens, at the old rate.
        if entry.may_be_queued && self.rule.block > 0 && self.fastest != self.slowest {
            charges.push((visit.arrived, drained_by(entry.last_slot)));
        }
        let given_back = visit.decided().max(entry.lands_by);
        if entry.may_retake && (entry.is_in_doubt(now) || self.may_keep(entry, given_back)) {
            charges.push((given_back, cost));
        } else if entry.may_retake {
            charges.push((given_back, cost.min(drained_by(given_back))));
        }
        charges
    }

    /// Exception, "Slots that are left": a bucket or a window that has a queue takes back only its last charge.
    fn may_keep(&self, entry: &Entry<'_>, given_back: Ms) -> bool {
        let kind = entry.quota.kind;
        let mut others = (self.entries.iter())
            .filter(|it| it.index != entry.index && it.visit.arrived <= given_back)
            .filter(|it| it.visit.ended.max(it.last_slot) >= entry.visit.arrived);
        let is_queue = |it: &Entry<'_>| {
            let overdraws =
                it.settled.is_some_and(|(_, cost)| cost > it.cost) || self.fastest != self.slowest;
            entry.may_be_queued || it.may_be_queued || kind == Kind::LeakyBucket || overdraws
        };
        entry.is_doubtful || (self.rule.max_wait > 0 && !kind.is_log() && others.any(is_queue))
    }

    /// Exception, "Order of arrival": a window or a log lets no request pass a slot that it has booked.
    pub fn may_have_queue(&self, now: Ms, except: Option<usize>) -> bool {
        let holds_up = |it: &Entry<'_>| {
            let (visit, is_window) = (it.visit, it.quota.kind.is_window());
            let has_left = visit.admitted.is_none() || it.may_retake;
            let is_kept =
                it.met_outage() || (has_left && is_window && self.may_keep(it, visit.ended));
            let until = match is_kept || self.rule.is_shadow {
                true => it.last_slot,
                false => visit.decided() + visit.in_store,
            };
            it.may_be_queued
                && Some(it.index) != except
                && (it.visit.arrived..=until).contains(&now)
        };
        // A late cost goes behind the last slot, and stays there if that is given back.
        let is_behind = |it: &Entry<'_>| {
            it.settled.is_some_and(|(at, cost)| {
                let was_booked = |it: &Entry<'_>| {
                    it.may_be_queued && it.visit.arrived <= at && now <= it.last_slot
                };
                cost > it.cost && at <= now && self.entries.iter().any(was_booked)
            })
        };
        !self.fastest.kind.is_bucket()
            && self.entries.iter().any(|it| holds_up(it) || is_behind(it))
    }

    /// Whether the quota may have lacked room for `entry`, at any time while the rules were deciding on it.
    pub fn may_lack_room(&self, entry: &Entry<'_>) -> bool {
        self.may_be_full(entry, entry.cost)
            || self.may_be_blocked(
                entry.visit.arrived,
                entry.visit.decided(),
                Some(entry.index),
            )
    }

    /// The room that `entry` leaves for what counts already, if it costs `cost`.
    pub fn room(&self, entry: &Entry<'_>, cost: f64) -> f64 {
        let capacity = entry.quota.capacity.into();
        let reserve = self.rule.reserve(&entry.visit.request, capacity) as f64;
        // Any request that can fit passes an idle limiter.
        (capacity as f64 - cost - reserve).max((capacity as f64 - cost).min(0.0))
    }

    pub fn is_shaper(&self) -> bool {
        self.fastest.kind == Kind::LeakyBucket && self.rule.max_wait > 0
    }

    fn may_be_full(&self, entry: &Entry<'_>, cost: f64) -> bool {
        let mut room = self.room(entry, cost);
        // Exception, "Fair shares": a tenant may have to leave any part of the bucket for others.
        if self.is_shaper() || (self.rule.is_fair && !self.rule.is_shadow) {
            room = room.min(0.0);
        }
        self.may_hold_more(entry, room)
    }

    /// Whether more than `room` may have counted, at any time while the rules were deciding on `entry`.
    pub fn may_hold_more(&self, entry: &Entry<'_>, room: f64) -> bool {
        let (from, to) = (
            entry.visit.arrived,
            entry
                .visit
                .called
                .filter(|_| self.rule.is_shadow)
                .unwrap_or(entry.visit.decided()),
        );
        let rises = self
            .entries
            .iter()
            .flat_map(|it| [Some(it.visit.arrived), it.visit.handled]);
        let mut instants = rises
            .flatten()
            .filter(|it| (from + 1..=to).contains(it))
            .chain([from]);
        instants.any(|now| {
            self.most(now, Some(entry.index)) > room + TINY
                || self.may_have_queue(now, Some(entry.index))
        })
    }

    /// Whether a refusal for lack of room may have started a block that lasts into `from..=to`.
    pub fn may_be_blocked(&self, from: Ms, to: Ms, except: Option<usize>) -> bool {
        let starts_one = |it: &Entry<'_>| {
            let visit = it.visit;
            let may_be_refused = visit.admitted.is_none() || it.met_outage();
            let refill = || match self.slowest.kind.is_bucket() {
                true => (self.most(visit.ended, None) / drained(&self.slowest, 1)) as Ms + 1,
                false => 2 * it.quota.period + self.rule.max_wait,
            };
            (may_be_refused && Some(it.index) != except && visit.arrived <= to)
                && ((from <= visit.ended + self.rule.block && self.may_be_full(it, it.cost))
                    // A block also lasts for as long as not even one token is free.
                    || (from <= visit.ended + refill() && self.may_be_full(it, 1.0)))
        };
        self.rule.block > 0 && !self.rule.is_shadow && self.entries.iter().any(starts_one)
    }
}
