//! The least and the most that a cap can hold when one visit meets it, by the record.

use crate::{
    ledger::{TIMERS, enforced, is_in_outage},
    record::{Record, Visit},
    scenario::*,
};

/// Exception, "Shared caps": a place whose refund is lost comes back within this long.
const LEAK: Ms = 15_000;

/// Exception, "Shared caps": a place can be lost if it cannot be renewed for 10 seconds, with a try each second.
const GRACE: Ms = 9_000;

pub struct Cap<'a> {
    pub position: usize,
    pub rule: &'a Rule,
    scenario: &'a Scenario,
    record: &'a Record,
    index: usize,
    visit: &'a Visit,
}

impl<'a> Cap<'a> {
    /// Those that are enforced on the visit at `index`.
    pub fn all(
        scenario: &'a Scenario,
        record: &'a Record,
        index: usize,
    ) -> impl Iterator<Item = Self> {
        let visit = &record.visits[index];
        let caps = enforced(scenario, &visit.request).filter(|it| it.1.is_cap());
        caps.map(move |(position, rule)| Self {
            position,
            rule,
            scenario,
            record,
            index,
            visit,
        })
    }

    /// The other visits on the same key, and unless the cap is shared on the same server.
    fn rivals(&self) -> impl Iterator<Item = &'a Visit> {
        let (own, rule) = (&self.visit.request, self.rule);
        let others = (self.record.visits.iter().enumerate()).filter(|it| it.0 != self.index);
        others.map(|it| it.1).filter(move |Visit { request, .. }| {
            rule.matches(request)
                && rule.cost_of(request) > 0
                && rule.key_of(request) == rule.key_of(own)
                && (rule.is_shared_cap() || request.server == own.server)
        })
    }

    /// The sizes that it has had for `visit`, or will have.
    fn sizes(&self, visit: &Visit) -> impl Iterator<Item = (u32, u32)> + use<> {
        let reloads = (self.scenario.events.iter()).any(|it| matches!(it.1, Event::Reload { .. }));
        let [first, second] =
            [Version::First, Version::Second].map(|it| self.rule.cap(it, visit.request.is_pro));
        first.into_iter().chain(second.filter(|_| reloads))
    }

    /// What is in flight when the visit is called, if that is more than the cap.
    pub fn excess(&self) -> Option<u32> {
        let now = self.visit.called?;
        // Those that are called in the same millisecond may come after a visit that ends at once.
        let last = now - Ms::from(self.visit.ended == now);
        let is_running =
            |it: &&Visit| it.called.is_some_and(|called| called <= last) && now < it.ended;
        let running = || self.rivals().filter(is_running).chain([self.visit]);
        let counted: Vec<_> = match self.rule.is_shared_cap() {
            false => running().collect(),
            // Exception, "An outage": each server knows only its own places.
            true if self.is_decided_locally(self.visit) => {
                let is_own = |it: &&Visit| it.request.server == self.visit.request.server;
                let is_known =
                    |it: &&Visit| it.decided() <= self.visit.arrived || self.is_decided_locally(it);
                running().filter(is_own).filter(is_known).collect()
            }
            true => running().filter(|it| self.is_in_store(it, now)).collect(),
        };
        // Whichever was let through last had room under its own tier.
        let largest = counted
            .iter()
            .flat_map(|it| self.sizes(it))
            .map(|it| it.1)
            .max()?;
        let held = counted
            .iter()
            .map(|it| self.rule.cost_of(&it.request))
            .sum();
        (held > largest).then_some(held)
    }

    /// Whether the store was down under the `local` policy, with no answer still on its way.
    fn is_decided_locally(&self, visit: &Visit) -> bool {
        let is_local = matches!(
            self.scenario.store,
            Store::Remote {
                on_failure: OnFailure::Local,
                ..
            }
        );
        is_local && self.scenario.events.iter().any(|&(at, event)| {
            let from = self.scenario.start + at;
            matches!(event, Event::StoreDown { lasts } if from + 200 < visit.arrived && visit.decided() < from + lasts)
        })
    }

    /// Whether the store gave `visit` its place, and could renew it until `now`.
    fn is_in_store(&self, visit: &Visit, now: Ms) -> bool {
        let by_policy = (self.record.outages.iter()).any(|&(server, from, to)| {
            server == visit.request.server && from <= visit.decided() && visit.arrived <= to
        });
        let faults = (self.scenario.events.iter())
            .filter_map(|&(at, it)| Some((self.scenario.start + at, it.fault()?)));
        let meanwhile =
            faults.filter(|&(from, lasts)| from <= now && visit.decided() <= from + lasts);
        !by_policy && meanwhile.map(|it| it.1 + 1_000).sum::<Ms>() < GRACE
    }

    /// Whether it may have lacked room, at any time while the rules were deciding on the visit.
    pub fn may_be_full(&self) -> bool {
        let (visit, rule) = (self.visit, self.rule);
        let overlaps = |it: &Visit, lingers: Ms| {
            it.arrived <= visit.decided() && visit.arrived <= it.ended + lingers
        };
        // A place is given back when the store has answered the last call for it.
        let lingers = match (rule.is_shared_cap(), self.scenario.latency()) {
            (true, latency @ 1..) => 2 * latency + self.scenario.second_call() + TIMERS,
            _ => 0,
        };
        let near = || self.rivals().filter(|it| overlaps(it, lingers));
        let held: u32 = near().map(|it| rule.cost_of(&it.request)).sum();
        // One that is in the line while the store answers holds up those behind it, even of a larger tier.
        let asks_in_line = |it: &Visit| {
            let left_meanwhile = it.waited() < 0 && it.reply.is_none();
            (it.in_store > self.scenario.latency() || left_meanwhile)
                && (rule.is_shared_cap() || rule.pro != Plan::Same)
        };
        let waits_behind =
            rule.max_wait > 0 && near().any(|it| it.waited() > 0 || asks_in_line(it));
        let may_have_leaked = rule.is_shared_cap()
            && self
                .rivals()
                .any(|it| is_in_outage(self.record, it) && overlaps(it, LEAK));
        let cost = rule.cost_of(&visit.request);
        self.sizes(visit).any(|(least, most)| {
            let free = i64::from(least) - rule.reserve(&visit.request, least.into());
            let is_crowded = rule.is_fair || i64::from(held + cost) > free;
            cost > most || may_have_leaked || (held > 0 && (is_crowded || waits_behind))
        })
    }
}
