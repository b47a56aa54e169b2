//! A scenario's rules, as an app would write them.

use std::time::{Duration, UNIX_EPOCH};

use http::request::Parts;
use tower_weir::{InFlight, Key, Overload, Priority, Quota, Rule, Tier};

use crate::scenario::{self, Kind, MONTH, Ms, Plan, Request, Scenario, Version};

/// The true cost, in a response's extensions.
#[derive(Clone, Copy)]
pub struct Cost(pub u32);

pub fn duration(time: Ms) -> Duration {
    Duration::from_millis(time as u64)
}

pub fn key(id: Option<u8>) -> Key {
    id.map_or_else(Key::global, Key::from)
}

pub fn tier(quotas: &[scenario::Quota]) -> Tier {
    Tier::new(quotas.iter().map(quota)).unwrap()
}

/// Each rule is named by its position in the scenario. The second version lists them backwards.
pub fn rules(scenario: &Scenario, version: Version) -> Vec<Rule> {
    let rules = scenario.rules.iter().enumerate();
    let mut rules: Vec<_> = rules.map(|(at, it)| rule(at, it, version)).collect();
    if version == Version::Second {
        rules.reverse();
    }
    rules
}

fn request(head: &Parts) -> &Request {
    head.extensions.get().unwrap()
}

fn rule(position: usize, spec: &scenario::Rule, version: Version) -> Rule {
    let (name, keyed) = (position.to_string(), spec.clone());
    let key = move |head: &Parts| Some(key(keyed.key_of(request(head))));
    let mut rule = match spec.cap(version, false) {
        Some((_, size)) if spec.is_shared_cap() => {
            Rule::in_flight(name, InFlight::max(size).shared(), key)
        }
        Some((least, most)) => Rule::in_flight(name, InFlight::adaptive(least..=most), key),
        None => {
            let quotas = spec.quotas(version, false);
            let first = Rule::new(name, quota(&quotas[0]), key);
            quotas[1..].iter().map(quota).fold(first, Rule::quota)
        }
    };
    let overload = if spec.sheds {
        Overload::shed()
    } else if spec.is_soft {
        Overload::allow()
    } else {
        Overload::reject()
    };
    let priorities = [
        Priority::Low,
        Priority::Normal,
        Priority::High,
        Priority::Critical,
    ];
    rule = (rule.overload(overload.max_wait(duration(spec.max_wait))))
        .priority(move |head| priorities[usize::from(request(head).priority)])
        .block_for(duration(spec.block));
    if spec.only_exports {
        rule = rule.path("/export");
    }
    if spec.has_cost {
        rule = rule.cost(|head| request(head).cost.into());
    }
    if spec.adjusts {
        rule =
            rule.adjust(|head, cost| head.extensions.get().map_or(cost, |it: &Cost| it.0.into()));
    }
    if spec.pro != Plan::Same {
        let pro = match spec.cap(version, true) {
            Some((_, size)) => Tier::in_flight(size),
            None => tier(&spec.quotas(version, true)),
        };
        rule = rule.tier(move |head| request(head).is_pro.then(|| pro.clone()));
    }
    if spec.is_fair {
        rule = rule.fair_by(|head| Some(request(head).user.into()));
    }
    if spec.is_shadow { rule.shadow() } else { rule }
}

fn quota(spec: &scenario::Quota) -> Quota {
    let rate = Quota::new(spec.count, duration(spec.period)).unwrap();
    match spec.kind {
        Kind::TokenBucket => rate.burst(spec.capacity),
        Kind::Gcra => rate.gcra(spec.capacity),
        Kind::LeakyBucket => rate.leaky_bucket(spec.capacity),
        Kind::FixedWindow => rate.fixed_window(),
        Kind::SlidingWindow => rate.sliding_window(),
        Kind::Log => rate.sliding_log(),
        Kind::SlidingBuckets(parts) => rate.sliding_buckets(parts),
        Kind::Calendar(_) if spec.period == MONTH => Quota::per_month(spec.count),
        Kind::Calendar(offset) => rate.resets_at(UNIX_EPOCH + duration(offset)),
    }
}
