//! The statements of `docs/guarantees.md`, checked against a record.

use crate::{
    arithmetic::drained,
    caps::Cap,
    ledger::{self, Entry, Ledger, TIMERS, TINY, enforced, is_in_outage},
    record::{Ban, Look, Name, Purpose, Record, Visit},
    scenario::*,
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Statement {
    NothingAdmitsTooMuch,
    /// Also that a count stays with its rule, key and period, as reloads and tiers are among the events.
    CountsAreWhatWasServed,
    RefusalsAndWaitsHaveACause,
    HeadersAreTrue,
    WaitsEnd,
}

#[derive(Debug)]
pub struct Violation {
    pub statement: Statement,
    pub what: String,
}

macro_rules! ensure {
    ($holds:expr, $statement:ident, $($what:tt)+) => {
        let holds: bool = $holds;
        if !holds {
            return Err(Violation { statement: Statement::$statement, what: format!($($what)+) });
        }
    };
}

type Checked = Result<(), Violation>;

struct Judge<'a> {
    scenario: &'a Scenario,
    record: &'a Record,
    ledgers: Vec<Ledger<'a>>,
}

pub fn check(scenario: &Scenario, record: &Record) -> Checked {
    let judge = Judge {
        scenario,
        record,
        ledgers: ledger::ledgers(scenario, record),
    };
    for (index, visit) in record.visits.iter().enumerate() {
        judge.wait_ended(index, visit)?;
        judge.caps_held(index)?;
        judge.bans_held(index, visit)?;
        if !is_in_outage(record, visit) {
            judge.quotas_held(index, visit)?;
            judge.had_cause(index, visit)?;
            judge.listed_what_is_left(index, visit)?;
            judge.promise_was_kept(index, visit)?;
        } else {
            judge.stand_in_remembered(index, visit)?;
        }
    }
    record
        .looks
        .iter()
        .try_for_each(|look| judge.usage_is_true(look))
}

impl Judge<'_> {
    /// The enforced quotas that the visit at `index` takes from.
    fn entries(&self, index: usize) -> impl Iterator<Item = (&Ledger<'_>, &Entry<'_>)> {
        let ledgers = self
            .ledgers
            .iter()
            .filter(|it| !it.rule.is_shadow && !it.rule.is_soft);
        (ledgers.filter_map(move |it| Some((it, it.find(index)?)))).filter(|it| it.1.cost > 0.0)
    }

    fn named(&self, index: usize, name: Name) -> Option<(&Ledger<'_>, &Entry<'_>)> {
        let is_it =
            |(rule, _, period)| rule == name.rule && name.period.is_none_or(|it| it == period);
        self.entries(index).find(|it| is_it(it.0.id))
    }

    fn wait_ended(&self, index: usize, visit: &Visit) -> Checked {
        let rules = enforced(self.scenario, &visit.request);
        let longest = rules
            .map(|it| it.1.patience(&visit.request))
            .max()
            .unwrap_or(0);
        let (waited, allowed) = (
            visit.waited(),
            if longest > 0 { longest + TIMERS } else { 0 },
        );
        ensure!(
            waited <= allowed,
            WaitsEnd,
            "visit {index} waited {waited} ms of {longest}"
        );
        Ok(())
    }

    fn caps_held(&self, index: usize) -> Checked {
        for cap in Cap::all(self.scenario, self.record, index) {
            if let Some(held) = cap.excess() {
                ensure!(
                    false,
                    NothingAdmitsTooMuch,
                    "visit {index} makes {held} in flight under rule {}",
                    cap.position
                );
            }
        }
        Ok(())
    }

    /// In an outage, only the server that made a ban surely knows of it.
    fn bans_held(&self, index: usize, visit: &Visit) -> Checked {
        let Store::Remote { on_failure, .. } = self.scenario.store else {
            return self.ban_refused(index, visit, |_| true);
        };
        self.ban_refused(index, visit, |ban| {
            let is_known = ban.server == visit.request.server
                && on_failure == OnFailure::Local
                && !self.scenario.kills(ban.server, ban.asked..=visit.decided());
            is_known || !is_in_outage(self.record, visit)
        })
    }

    fn ban_refused(&self, index: usize, visit: &Visit, is_known: impl Fn(&Ban) -> bool) -> Checked {
        for (at, rule) in enforced(self.scenario, &visit.request) {
            let key = rule.key_of(&visit.request);
            let ban = self
                .record
                .sure_ban(at, key, visit.arrived, visit.decided());
            ensure!(
                visit.admitted.is_none() || !ban.is_some_and(&is_known),
                NothingAdmitsTooMuch,
                "visit {index} passed {ban:?}"
            );
        }
        Ok(())
    }

    fn may_be_banned(&self, rule: usize, visit: &Visit) -> bool {
        let key = self.scenario.rules[rule].key_of(&visit.request);
        (self.record).may_be_banned(rule, key, visit.arrived, visit.decided())
    }

    fn quotas_held(&self, index: usize, visit: &Visit) -> Checked {
        let Some(position) = self.record.admissions.iter().position(|&it| it == index) else {
            return Ok(());
        };
        let (now, earlier) = (visit.decided(), &self.record.admissions[..position]);
        for (ledger, entry) in self.entries(index).filter(|_| visit.called.is_some()) {
            let are_in = |it: &Entry<'_>| {
                earlier.contains(&it.index) && Ledger::is_stored(it, visit.arrived)
            };
            // While a request waits, its quota can change, and late costs and higher priorities can pass it.
            let (mut room, settled_by) = match now == visit.arrived {
                true => (ledger.room(entry, entry.cost), now),
                false => (ledger.largest_capacity() - entry.cost, 0),
            };
            if ledger.is_shaper() && now == visit.arrived {
                room = room.min(0.0);
            }
            let counted =
                ledger.least_for_tenant(now, settled_by, are_in, Some(entry)) - entry.cost;
            ensure!(
                counted <= room + TINY,
                NothingAdmitsTooMuch,
                "visit {index} passed {:?}, which held {counted} and had room beside {room}",
                ledger.id
            );
        }
        Ok(())
    }

    /// Through an outage, one server alone does not pass a long quota.
    fn stand_in_remembered(&self, index: usize, visit: &Visit) -> Checked {
        let now = visit.decided();
        for (ledger, entry) in self.entries(index).filter(|_| visit.called.is_some()) {
            let is_known = |it: &Entry<'_>| {
                it.visit.request.server == visit.request.server
                    && it.visit.decided() < visit.arrived
                    && !it.may_be_uncounted
                    && !self
                        .scenario
                        .kills(visit.request.server, it.visit.arrived..=now)
            };
            let counted = ledger.least_for_tenant(now, 0, is_known, Some(entry));
            ensure!(
                !self.scenario.stands_in_for(&entry.quota)
                    || counted <= ledger.largest_capacity() + TINY,
                NothingAdmitsTooMuch,
                "visit {index} took {:?} to {counted} on one server",
                ledger.id
            );
        }
        Ok(())
    }

    fn had_cause(&self, index: usize, visit: &Visit) -> Checked {
        let caps = || Cap::all(self.scenario, self.record, index);
        if let Some(reply) = visit.refusal() {
            ensure!(
                !reply.violated.is_empty(),
                RefusalsAndWaitsHaveACause,
                "visit {index} names no rule"
            );
            for &name in &reply.violated {
                let lacks_room = match self.named(index, name) {
                    Some((ledger, entry)) => {
                        ledger.may_lack_room(entry)
                            && self.could_not_wait(ledger, entry, &reply.violated)
                    }
                    None => caps().any(|cap| cap.position == name.rule && cap.may_be_full()),
                };
                ensure!(
                    lacks_room || self.may_be_banned(name.rule, visit),
                    RefusalsAndWaitsHaveACause,
                    "visit {index} was refused by {name:?}, which had room"
                );
            }
        }
        let has_cause = || {
            self.entries(index)
                .any(|(ledger, entry)| ledger.rule.max_wait > 0 && ledger.may_lack_room(entry))
                || caps().any(|cap| cap.rule.max_wait > 0 && cap.may_be_full())
        };
        ensure!(
            visit.waited() <= 0 || has_cause(),
            RefusalsAndWaitsHaveACause,
            "visit {index} waited for nothing"
        );
        Ok(())
    }

    /// Whether a rule that delays was right to refuse. This is known for a request that had the layer to itself,
    /// and shows that earlier waiters have left their seats.
    fn could_not_wait(&self, ledger: &Ledger<'_>, entry: &Entry<'_>, violated: &[Name]) -> bool {
        let (visit, rule) = (entry.visit, ledger.rule);
        let mut others = self
            .record
            .visits
            .iter()
            .enumerate()
            .filter(|it| it.0 != entry.index);
        let is_alone =
            others.all(|(_, it)| it.arrived > visit.ended || it.ended + 11_000 < visit.arrived);
        let last = visit.arrived + rule.patience(&visit.request) - TIMERS;
        let room = if ledger.is_shaper() {
            0.0
        } else {
            ledger.room(entry, entry.cost)
        };
        (!is_alone || violated.len() > 1 || rule.max_wait == 0 || rule.is_fair || rule.block > 0)
            || ledger.room(entry, entry.cost) < 0.0
            || ledger.most(last, Some(entry.index)) > room + TINY
            || (ledger.is_shaper()
                && ledger.most(visit.arrived, Some(entry.index))
                    > ledger.room(entry, entry.cost) + 1.0)
    }

    /// A quota that has room does not look used up.
    fn listed_what_is_left(&self, index: usize, visit: &Visit) -> Checked {
        for &(name, remaining) in visit.reply.iter().flat_map(|it| &it.listed) {
            let Some((ledger, entry)) = self.named(index, name) else {
                continue;
            };
            let (capacity, rule) = (entry.quota.capacity.into(), ledger.rule);
            let mut free = (capacity - rule.reserve(&visit.request, capacity)) as f64;
            if ledger.is_shaper() {
                // Exception, "Seats": while they are scarce, a shaper promises no place in its queue.
                let patience = if self.scenario.max_waiters < 100 {
                    0
                } else {
                    rule.patience(&visit.request)
                };
                free = free.min(drained(&entry.quota, patience).floor());
            }
            let room = free - entry.dearest() - f64::from(remaining) - 1.0;
            ensure!(
                ledger.may_hold_more(entry, room)
                    || ledger.may_lack_room(entry)
                    || rule.is_fair
                    || self.may_be_banned(name.rule, visit),
                HeadersAreTrue,
                "visit {index} was told that only {remaining} remain of {name:?}"
            );
        }
        Ok(())
    }

    fn promise_was_kept(&self, index: usize, visit: &Visit) -> Checked {
        let (Purpose::Remaining(told) | Purpose::Retry(told), Some(reply)) =
            (visit.purpose, visit.refusal())
        else {
            return Ok(());
        };
        let first = &self.record.visits[told];
        let is_quota = |name: &Name| self.named(index, *name).is_some();
        let has_stages = |at: usize| {
            let rules: Vec<_> = enforced(self.scenario, &self.record.visits[at].request).collect();
            let queues = rules.iter().any(|it| it.1.max_wait > 0 && it.1.is_fair);
            // One that asks again with a seat can start a block, or put the key under its own tier.
            let disturbs = |rule: &Rule| rule.block > 0 || rule.pro != Plan::Same;
            let needs_seat =
                self.scenario.max_waiters < 100 && rules.iter().any(|it| disturbs(it.1));
            queues || needs_seat || self.entries(at).count() > 1 || rules.len() > 1
        };
        let has_spent_since = |(at, it): (usize, &Visit)| {
            let settles = matches!(it.request.ending, Ending::Costs(_) | Ending::Settles(_));
            let asks_again = at != told && it.decided() > it.arrived && has_stages(at);
            let is_doubtful = is_in_outage(self.record, it);
            it.purpose == Purpose::Traffic
                && it.ended + it.in_store >= first.arrived
                && (settles || asks_again || is_doubtful)
        };
        let is_operator = |&(at, event): &(Ms, Event)| {
            let takes = self.scenario.latency();
            let at = if matches!(event, Event::Block { .. }) {
                at + takes
            } else {
                at
            };
            matches!(event, Event::Reload { .. } | Event::Block { .. })
                && self.scenario.start + at >= first.arrived
        };
        let is_void = self.record.visits.iter().enumerate().any(has_spent_since)
            || self.scenario.events.iter().any(is_operator);
        // Exceptions, "Caps", "Fair shares" and "Seats": none of these can say what will be free.
        let is_estimate = match visit.purpose {
            Purpose::Retry(_) => {
                let refusers = &first.refusal().unwrap().violated;
                !refusers.iter().all(is_quota) || self.entries(index).any(|it| it.0.rule.is_fair)
            }
            _ => {
                // Exception, "Slots that are left": one that passes in a cap's line must be booked again.
                let mut rules = enforced(self.scenario, &visit.request);
                let has_line = rules.any(|it| it.1.max_wait > 0 && it.1.is_cap());
                let may_fail = |ledger: &Ledger<'_>| {
                    (self.scenario.max_waiters < 100 && ledger.rule.max_wait > 0)
                        || (has_line && ledger.is_shaper() && visit.waited() > 0)
                };
                self.entries(index).any(|it| may_fail(it.0))
            }
        };
        ensure!(
            is_void || is_estimate || !reply.violated.iter().any(is_quota),
            HeadersAreTrue,
            "visit {index} was refused, though it did as visit {told} was told"
        );
        Ok(())
    }

    fn usage_is_true(&self, look: &Look) -> Checked {
        let (now, used) = (look.at, f64::from(look.used));
        let (rule, key) = (look.rule, look.key);
        let began = now - 2 * self.scenario.latency();
        ensure!(
            look.is_blocked || self.record.sure_ban(rule, key, began, now).is_none(),
            HeadersAreTrue,
            "{look:?} does not show the ban"
        );
        let Some(ledger) = self
            .ledgers
            .iter()
            .find(|it| it.id == (look.rule, look.key, look.period))
        else {
            ensure!(
                look.used == 0,
                CountsAreWhatWasServed,
                "{look:?}, with no request"
            );
            return Ok(());
        };
        let has_run = |it: &Entry<'_>| {
            it.visit.called.is_some_and(|called| called < now) && Ledger::is_stored(it, now)
        };
        // A shadow rule counts only what it would have admitted.
        let least = if ledger.rule.is_shadow {
            0.0
        } else {
            ledger.least(now, now, has_run, None)
        };
        let (most, has_queue) = (ledger.most(now, None), ledger.may_have_queue(now, None));
        let limit = f64::from(look.limit);
        ensure!(
            used + TINY >= least || (has_queue && used >= limit),
            CountsAreWhatWasServed,
            "{look:?} is below {least}"
        );
        // Exception, "Blocks": a request that waits for the end of a block is booked there.
        let has_queue = has_queue || (look.is_blocked && ledger.rule.max_wait > 0);
        ensure!(
            used < most + 1.0 || has_queue,
            CountsAreWhatWasServed,
            "{look:?} is above {most}"
        );
        ensure!(
            !look.is_blocked
                || ledger.may_be_blocked(now, now, None)
                || self.record.may_be_banned(rule, key, now, now),
            RefusalsAndWaitsHaveACause,
            "{look:?} has no cause"
        );
        let left = if look.is_blocked {
            0
        } else {
            look.limit.saturating_sub(look.used)
        };
        ensure!(
            look.remaining == left,
            HeadersAreTrue,
            "{look:?} does not add up"
        );
        Ok(())
    }
}
