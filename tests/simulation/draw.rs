//! A scenario from a seed.

use fastrand::Rng;

use crate::scenario::*;

pub fn scenario(seed: u64) -> Scenario {
    let random = &mut Rng::with_seed(seed);
    let store = match random.bool() {
        true => Store::Memory,
        false => Store::Remote {
            latency: pick(random, &[0, 2, 2, 20]),
            on_failure: pick(
                random,
                &[OnFailure::Local, OnFailure::Open, OnFailure::Closed],
            ),
        },
    };
    let servers = pick(random, &[1, 1, 2, 3]);
    let rules: Vec<_> = (0..random.usize(1..=4)).map(|_| rule(random)).collect();
    let shares_a_cap = rules.iter().any(Rule::is_shared_cap);
    let mut requests = requests(random, servers, shares_a_cap);
    if one_in(random, if shares_a_cap { 2 } else { 4 }) {
        // The same again, when whatever the first round held should be gone, or has had to be renewed.
        let pause = pick(
            random,
            &[600_000, if shares_a_cap { 17_000 } else { 600_000 }],
        );
        let later = |it: &Request| Request {
            at: it.at + pause,
            ..*it
        };
        requests.extend(requests.iter().map(later).collect::<Vec<_>>());
        requests.sort_by_key(|it| it.at);
    }
    let span = requests[requests.len() - 1].at.min(12_000) + 1_000;
    let event = |random: &mut Rng| {
        let lasts = random.i64(1..1_500);
        let event = match random.u8(..14) {
            0 | 1 => Event::Reload {
                server: random.usize(..servers),
            },
            2 | 5 => Event::StoreDown {
                lasts: lasts * pick(random, &[1, 4]),
            },
            6 => Event::StoreBroken { lasts },
            3 => Event::StoreSlow { lasts },
            4 => Event::InnerNotReady { lasts },
            7 if store != Store::Memory => Event::Die {
                server: random.usize(..servers),
            },
            8 | 9 => Event::Block {
                server: random.usize(..servers),
                rule: random.usize(..4),
                request: random.usize(..2),
                lasts: lasts * pick(random, &[0, 1, 1, 4, 4_000]),
            },
            _ => Event::Look,
        };
        (random.i64(0..span), event)
    };
    Scenario {
        rules,
        store,
        servers,
        max_waiters: pick(random, &[1, 4, 1_000, 1_000, 1_000]),
        lists_quotas: random.bool(),
        has_receipts: one_in(random, 3),
        // Some run over the end of January, which is also the end of a day and an hour.
        start: pick(random, &[DAY, DAY + 1_234, MONTH - 2_500]),
        events: (0..random.usize(..7)).map(|_| event(random)).collect(),
        requests,
    }
}

fn rule(random: &mut Rng) -> Rule {
    let is_cap = one_in(random, 4);
    let is_shared = is_cap && random.bool();
    let is_fair = !is_shared && one_in(random, 6);
    let sheds = one_in(random, 5);
    let limit = if is_shared {
        Limit::SharedCap(random.u32(1..5))
    } else if is_cap {
        let least = random.u32(1..5);
        let most = least + pick(random, &[0, 0, 20]);
        Limit::Cap { least, most }
    } else {
        let mut periods = vec![MONTH, DAY, 3_600_000, 4_000, 2_000, 1_000, 1_000, 250];
        random.shuffle(&mut periods);
        periods.truncate(pick(random, &[1, 1, 2, 3]));
        periods.sort_by_key(|&period| -period);
        periods.dedup();
        let quotas = periods.into_iter().map(|it| quota(random, it, is_fair));
        Limit::Quotas(quotas.collect())
    };
    let adapts = matches!(limit, Limit::Cap { least, most } if least < most);
    let changes = [
        Change::None,
        Change::Doubled,
        Change::Halved,
        Change::QuotaRemoved,
    ];
    let rule = Rule {
        limit,
        key: pick(
            random,
            &[KeyBy::User, KeyBy::User, KeyBy::Org, KeyBy::Global],
        ),
        only_exports: one_in(random, 5),
        max_wait: pick(random, &[0, 0, 700, 3_000, 10_000]),
        sheds,
        block: match is_cap || is_fair || sheds {
            true => 0,
            false => pick(random, &[0, 0, 0, 800, 60_000]),
        },
        has_cost: one_in(random, 3),
        adjusts: !is_cap && one_in(random, 4),
        pro: match !adapts && one_in(random, 3) {
            true if is_cap => Plan::Tripled,
            true => pick(random, &[Plan::Tripled, Plan::OneQuota]),
            false => Plan::Same,
        },
        constant: random.usize(..6),
        is_fair,
        is_shadow: one_in(random, 10),
        is_soft: false,
        on_reload: pick(random, &changes),
    };
    let is_plain = !(is_cap || is_fair || sheds) && rule.max_wait + rule.block == 0;
    Rule {
        is_soft: is_plain && one_in(random, 4),
        ..rule
    }
}

fn quota(random: &mut Rng, period: Ms, is_fair: bool) -> Quota {
    let kinds = [
        Kind::TokenBucket,
        Kind::Gcra,
        Kind::LeakyBucket,
        Kind::FixedWindow,
        Kind::SlidingWindow,
        Kind::Log,
        Kind::SlidingBuckets(pick(random, &[1, 2, 5])),
        Kind::Calendar(random.i64(0..period.min(5_000))),
    ];
    let kind = match (is_fair, period) {
        (true, _) => pick(random, &kinds[..3]),
        (_, MONTH) => Kind::Calendar(0),
        _ => pick(random, &kinds),
    };
    let count = match period {
        ..=4_000 => pick(random, &[1, 1, 2, 3, 5, 8, 40]),
        _ => pick(random, &[4, 12, 30, 1_000]),
    };
    let burst = pick(random, &[count, count, 1, 3, 10]);
    Quota {
        kind,
        count,
        period,
        capacity: match kind.is_bucket() {
            true => burst.max(1 + u32::from(is_fair)),
            false => count,
        },
    }
}

fn requests(random: &mut Rng, servers: usize, can_be_long: bool) -> Vec<Request> {
    let (users, leavers) = (random.u8(1..=3), pick(random, &[2, 5, 1_000]));
    let (pace, mut at) = (pick(random, &[30, 300, 1_500]), 0);
    let mut request = || {
        at += if random.bool() {
            0
        } else {
            random.i64(1..pace)
        };
        let (user, true_cost) = (random.u8(..users), pick(random, &[0, 0, 1, 2, 7]));
        Request {
            at,
            server: random.usize(..servers),
            user,
            org: user / 2,
            is_export: random.bool(),
            is_pro: (user == 0) != one_in(random, 20),
            priority: random.u8(..4),
            cost: pick(random, &[0, 1, 1, 1, 2, 3, 6]),
            leaves_after: one_in(random, leavers).then(|| {
                let most = pick(random, &[3, 500, 3_000]);
                random.i64(0..most)
            }),
            takes: match can_be_long && one_in(random, 10) {
                true => pick(random, &[4_000, 9_000, 30_000]),
                false => pick(random, &[0, 0, 40, 300, 2_500]),
            },
            ending: match random.u8(..20) {
                0..=4 => Ending::Costs(true_cost),
                5..=7 => Ending::Settles(true_cost),
                8 => Ending::Fails,
                9 => Ending::NeverReady,
                _ => Ending::Plain,
            },
        }
    };
    let mut requests: Vec<_> = (0..24).map(|_| request()).collect();
    requests.truncate(random.usize(2..=24));
    requests
}

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

fn one_in(random: &mut Rng, odds: u32) -> bool {
    random.u32(..odds) == 0
}
