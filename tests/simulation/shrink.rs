//! From a scenario that fails to a small one that fails in the same way.

use crate::scenario::*;

/// Simplifies `scenario` for as long as it `still_fails`.
pub fn shrink(mut scenario: Scenario, still_fails: impl Fn(&Scenario) -> bool) -> Scenario {
    loop {
        let before = format!("{scenario:?}");
        let differs = |it: &Scenario| format!("{it:?}") != before;
        let next = simpler(&scenario).find(|it| differs(it) && still_fails(it));
        match next {
            Some(simpler) => scenario = simpler,
            None => return scenario,
        }
    }
}

type Edit<T> = fn(&mut T);
type BoxedEdit = Box<dyn Fn(&mut Scenario)>;

const OF_SCENARIO: [Edit<Scenario>; 6] = [
    |it| {
        it.store = Store::Memory;
        it.events.retain(|it| !matches!(it.1, Event::Die { .. }));
    },
    |it| it.max_waiters = 1_000,
    |it| it.has_receipts = false,
    |it| it.lists_quotas = false,
    |it| it.start = DAY,
    |it| {
        it.servers = 1;
        it.requests.iter_mut().for_each(|it| it.server = 0);
    },
];

const OF_RULE: [Edit<Rule>; 15] = [
    |it| it.is_soft = false,
    |it| remove_quota(it, 0),
    |it| remove_quota(it, 1),
    |it| remove_quota(it, 2),
    |it| it.key = KeyBy::User,
    |it| it.only_exports = false,
    |it| it.max_wait = 0,
    |it| it.sheds = false,
    |it| it.block = 0,
    |it| it.has_cost = false,
    |it| it.adjusts = false,
    |it| it.pro = Plan::Same,
    |it| it.is_fair = false,
    |it| it.is_shadow = false,
    |it| it.on_reload = Change::None,
];

const OF_REQUEST: [Edit<Request>; 8] = [
    |it| (it.user, it.org) = (0, 0),
    |it| it.is_export = false,
    |it| it.is_pro = false,
    |it| it.priority = 3,
    |it| it.cost = 1,
    |it| it.leaves_after = None,
    |it| it.takes = 0,
    |it| it.ending = Ending::Plain,
];

fn remove_quota(rule: &mut Rule, index: usize) {
    if let Limit::Quotas(quotas) = &mut rule.limit
        && quotas.len() > index.max(1)
    {
        quotas.remove(index);
    }
}

/// The scenario with one edit each, those that remove the most first.
fn simpler(scenario: &Scenario) -> impl Iterator<Item = Scenario> {
    let mut edits: Vec<BoxedEdit> = Vec::new();
    let (rules, requests) = (scenario.rules.len(), scenario.requests.len());
    for kept in 1..requests {
        edits.push(Box::new(move |it| it.requests.truncate(kept)));
    }
    for at in (0..rules).filter(|_| rules > 1) {
        edits.push(Box::new(move |it| drop(it.rules.remove(at))));
    }
    for at in (0..requests).filter(|_| requests > 1) {
        edits.push(Box::new(move |it| _ = it.requests.remove(at)));
    }
    for at in 0..scenario.events.len() {
        edits.push(Box::new(move |it| _ = it.events.remove(at)));
    }
    edits.extend(OF_SCENARIO.map(|edit| Box::new(edit) as _));
    for at in 0..rules {
        edits.extend(
            OF_RULE.map(|edit| Box::new(move |it: &mut Scenario| edit(&mut it.rules[at])) as _),
        );
    }
    for at in 0..requests {
        edits.extend(
            OF_REQUEST
                .map(|edit| Box::new(move |it: &mut Scenario| edit(&mut it.requests[at])) as _),
        );
    }
    edits.into_iter().map(|edit| {
        let mut copy = scenario.clone();
        edit(&mut copy);
        copy
    })
}
