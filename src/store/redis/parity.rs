//! Tests that compare the Lua script with the Rust algorithms, step by step, with an injected
//! clock. The script runs on a real Redis, whose Lua is 5.1, and on Lua 5.4.

use std::{
    io::Write,
    iter::zip,
    process::{Child, Command, Stdio},
    time::Duration,
};

use redis::{Cmd, Connection, ConnectionLike, Parser, Value};

use super::{
    script::{self, Call},
    step::{Encoded, Reach},
};
use crate::{
    Key, ManualClock, MemoryStore, Quota,
    algorithm::Take,
    store::{
        Action, Charge, Outcome, Padded, Refund, RuleId, SIBLINGS, State, Verdict, Width, settle,
    },
    time::{DAY, Micros, SECOND},
};

#[path = "../../../tests/support/process.rs"]
#[allow(dead_code, unreachable_pub)]
mod process;
#[path = "../../../tests/support/redis.rs"]
#[allow(dead_code, unreachable_pub)]
pub(super) mod server;

const START: Micros = 1_800_000_000 * SECOND;

struct Lua {
    connection: Connection,
    /// The two Lua 5.4 hosts. Each exits when its input is closed.
    newer: [Child; 2],
    hash: String,
    /// Whether the last call took the quick path, which replies with levels.
    was_quick: bool,
    _server: server::Redis,
}

impl Lua {
    fn start() -> Self {
        let server = server::Redis::start();
        let connection = redis::Client::open(server.url())
            .unwrap()
            .get_connection()
            .unwrap();
        let source = [
            "local clock, EXPIRY_MARGIN = tonumber(ARGV[3]), 3600000\n",
            script::LOGIC,
        ]
        .concat();
        let host = |numbers| {
            let mut command = Command::new("lua5.4");
            command.args(["tests/fixtures/lua54-host.lua", numbers]);
            let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
            child.expect("cannot start lua5.4; tests/run installs it")
        };
        let mut lua = Self {
            connection,
            newer: ["integers", "floats"].map(host),
            hash: redis::Script::new(&source).get_hash().to_owned(),
            was_quick: false,
            _server: server,
        };
        lua.on_each(redis::cmd("SCRIPT").arg("LOAD").arg(source));
        lua
    }

    /// Each host's reply, none of which may be an error.
    fn on_each(&mut self, command: &Cmd) -> [Value; 3] {
        let bytes = command.get_packed_command();
        let [integers, floats] = self.newer.each_mut().map(|host| {
            host.stdin.as_mut().unwrap().write_all(&bytes).unwrap();
            Parser::new().parse_value(host.stdout.as_mut().unwrap())
        });
        [self.connection.req_packed_command(&bytes), integers, floats]
            .map(|reply| reply.and_then(Value::extract_error).unwrap())
    }

    /// The reply that all hosts agree on.
    fn ask<T: redis::FromRedisValue>(&mut self, command: &Cmd) -> T {
        let [reply, newer @ ..] = self.on_each(command);
        assert_eq!(newer.each_ref(), [&reply; 2], "Lua 5.4 differs from 5.1");
        redis::from_redis_value(reply).unwrap()
    }

    /// One script call for all of `requests`. No slot is booked after `last`.
    fn run(&mut self, requests: &[Vec<Charge>], now: Micros, last: Micros) -> Vec<Verdict> {
        let requests: Vec<_> = requests
            .iter()
            .map(|it| Encoded::all(it, || Reach { now, last }))
            .collect();
        let mut command = redis::cmd("EVALSHA");
        let call = Call::new(requests.iter().map(Vec::as_slice));
        call.add_arguments(command.arg(&self.hash));
        let reply: Vec<u8> = self.ask(command.arg(now));
        self.was_quick = reply[0] == 0;
        let replies = call.read(&reply).unwrap();
        assert_eq!(replies.foreign, 0);
        replies.verdicts.into_iter().map(Result::unwrap).collect()
    }

    /// Like [`run`](Self::run), but adds every sibling to each request that must find its states by period.
    fn run_wide(&mut self, requests: &[Vec<Charge>], now: Micros, last: Micros) -> Vec<Verdict> {
        let pad =
            |it: &Vec<Charge>| (!it[0].step.inspects()).then(|| Padded::charges(it, Width::All));
        let padded: Vec<_> = requests.iter().map(pad).collect();
        let sent =
            zip(requests, &padded).map(|(own, it)| it.as_ref().map_or(own, |it| &it.all).clone());
        let verdicts = self.run(&sent.collect::<Vec<_>>(), now, last);
        let strip = |(verdict, padded): (_, &Option<Padded<Charge>>)| match padded {
            Some(padded) => padded.strip(verdict),
            None => verdict,
        };
        zip(verdicts, &padded).map(strip).collect()
    }

    fn stored(&mut self, charge: &Charge) -> Option<Vec<u8>> {
        let steps = Encoded::all(std::slice::from_ref(charge), || Reach::at(START));
        self.ask(redis::cmd("GET").arg(&steps[0].name[..]))
    }
}

fn algorithm(random: &mut fastrand::Rng, index: usize, quota: Quota) -> Quota {
    let size = if random.bool() {
        quota.count()
    } else {
        random.u32(1..=quota.count().saturating_mul(2))
    };
    let buckets = quota.sliding_buckets(random.u32(1..20));
    let large = random.u64(1 << 32..=1_000_000_000_000_000);
    let is_large = random.u8(..4) == 0;
    let chosen = [
        quota.burst(size),
        quota.gcra(size),
        quota.leaky_bucket(size),
        quota.fixed_window(),
        quota.sliding_window(),
        quota.sliding_log(),
        buckets,
        calendar(random, quota),
    ][index];
    (chosen.with_count(large).ok().filter(|_| is_large)).unwrap_or(chosen)
}

/// How many kinds [`algorithm`] can choose among.
const KINDS: usize = 8;

#[cfg(feature = "calendar")]
fn calendar(random: &mut fastrand::Rng, quota: Quota) -> Quota {
    let anchor = std::time::UNIX_EPOCH + Duration::from_micros(random.u64(..2 * START));
    match random.u8(..4) {
        0 => Quota::per_month(quota.count()).resets_at(anchor),
        1 => Quota::per_day(quota.count())
            .time_zone("America/Santiago")
            .unwrap(),
        _ => quota.resets_at(anchor),
    }
}

#[cfg(not(feature = "calendar"))]
fn calendar(_: &mut fastrand::Rng, quota: Quota) -> Quota {
    quota.fixed_window()
}

/// A random rate. It covers small numbers, fractional intervals, and products far beyond the 53
/// bits of a Lua number.
fn rate(random: &mut fastrand::Rng) -> Quota {
    let count = match random.u8(..6) {
        0 => random.u32(100_000..=1_000_000),
        1 => random.u32(1 << 31..),
        _ => random.u32(1..12),
    };
    let periods = [
        random.u64(1..100),
        SECOND,
        random.u64(SECOND..DAY),
        365 * DAY - random.u64(..2),
    ];
    Quota::new(count, Duration::from_micros(periods[random.usize(..4)])).unwrap()
}

fn action(random: &mut fastrand::Rng, quota: &Quota, earlier: Option<(u64, Outcome)>) -> Action {
    let (capacity, period) = (quota.capacity(), quota.period);
    let cost = [
        1,
        1,
        random.u64(..=capacity / 3 + 1),
        random.u64(..=capacity + 1),
    ][random.usize(..4)];
    match (random.u8(..40), earlier) {
        (kind @ 0..=5, Some((cost, outcome))) => Action::Refund(Refund {
            renews: kind == 2,
            others_may_wait: kind > 2,
            block: random.u64(..=period) * random.u64(..2),
            ..Refund::of(random.u64(..=2 * cost).min(cost), &outcome)
        }),
        (6, _) => Action::Spend(cost),
        (7, _) => Action::Pause(random.u64(..=period)),
        (8, _) => Action::Reset,
        (9, _) => Action::Credit(cost),
        (10, _) => Action::Ban(random.u64(..=period) * random.u64(..3)),
        _ => {
            let mut sometimes = |odds, most| {
                if random.u8(..odds) == 0 {
                    random.u64(..=most)
                } else {
                    0
                }
            };
            Action::Take(Take {
                cost,
                reserve: sometimes(4, capacity),
                max_wait: sometimes(2, 3 * period),
                block: sometimes(20, period),
                longest_block: [0, period / 2, DAY][sometimes(1, 2) as usize],
                refundable: sometimes(2, 3) > 1,
                overdraft: sometimes(6, capacity.min(1 << 30)) as u32,
                is_soft: sometimes(6, 1) == 1,
                ..Take::default()
            })
        }
    }
}

#[test]
fn random_traces_decide_alike_in_memory_and_in_lua() {
    let mut lua = Lua::start();
    for seed in 0..720 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let clock = ManualClock::new();
        clock.advance(Duration::from_micros(START));
        let (memory, mut now) = (MemoryStore::with_clock(clock.clone().into()), START);
        let rule = RuleId::new("parity", &seed.to_string());
        let keys = [Key::from("a"), Key::from("a"), Key::from("b")];
        let new_quota = |random: &mut fastrand::Rng, index| {
            let rate = rate(random);
            // Some traces use only buckets, to exercise the script's quick path.
            algorithm(random, if seed % 6 == 3 { index % 3 } else { index }, rate)
        };
        let mut quotas = [
            seed as usize % KINDS,
            random.usize(..KINDS),
            random.usize(..KINDS),
        ]
        .map(|index| new_quota(random, index));
        let (mut earlier, mut last) = ([None; 3], START);
        let (first, mut has_changed) = (quotas, false);
        let (periods, mut has_moved) = (quotas.map(|it| it.period), false);

        for _ in 0..40 {
            let pause = [
                0,
                1,
                random.u64(..=quotas[0].period / 8),
                random.u64(..=quotas[0].period),
            ][random.usize(..4)];
            now += pause;
            clock.advance(Duration::from_micros(pause));
            let (changed, index) = (random.usize(..3), random.usize(..KINDS));
            match random.u8(..20) {
                0 => quotas[changed] = new_quota(random, index),
                1 => {
                    quotas[changed] = algorithm(
                        random,
                        index,
                        Quota::new(quotas[changed].count() / 2 + 3, quotas[changed].period())
                            .unwrap(),
                    )
                }
                2 => quotas.swap(0, changed),
                _ => {}
            }
            // The quotas in a tier must have different periods.
            if quotas[0].period == quotas[1].period {
                quotas[1] = Quota::new(5, Duration::from_micros(quotas[0].period + 1)).unwrap();
            }
            has_moved |= quotas.map(|it| it.period) != periods;
            has_changed |= quotas != first;
            let mut request = |random: &mut fastrand::Rng| {
                let count = if seed % 2 == 0 {
                    1
                } else {
                    random.usize(2..=3)
                };
                let charge = |index: usize| {
                    // A third of the traces only reject or shed, which the script has a quick path for.
                    let action = match action(random, &quotas[index], earlier[index]) {
                        Action::Take(take) if seed % 3 == 0 => Action::Take(Take {
                            max_wait: 0,
                            block: 0,
                            refundable: false,
                            overdraft: 0,
                            is_soft: false,
                            ..take
                        }),
                        action => action,
                    };
                    let action = match action {
                        // Avoid a ban here. It would preserve an idle counter's old quota, which
                        // the memory store forgets sooner than Redis does.
                        Action::Ban(_) if index == 1 || has_changed => Action::Spend(1),
                        action => action,
                    };
                    Charge::new(
                        &rule,
                        keys[index].clone(),
                        index as u8 % 2,
                        quotas[index],
                        action,
                    )
                };
                let mut charges: Vec<_> = (0..count).map(charge).collect();
                // A reset is never sent together with anything else.
                if charges
                    .iter()
                    .any(|it| matches!(it.step.action, Action::Reset))
                {
                    charges
                        .iter_mut()
                        .for_each(|it| it.step.action = Action::Reset);
                } else if random.u8(..10) == 0 {
                    let look = [Action::Inspect, Action::Take(Take::default())][random.usize(..2)];
                    charges.iter_mut().for_each(|it| it.step.action = look);
                }
                let verdict = memory.verdict(&charges);
                let outcomes = &verdict.outcomes;
                last = outcomes.iter().fold(last, |last, it| last.max(it.at));
                if outcomes.iter().all(Outcome::is_allowed) {
                    for (index, charge) in charges
                        .iter()
                        .enumerate()
                        .filter(|(_, charge)| charge.step.cost() > 0)
                    {
                        earlier[index] = Some((charge.step.cost(), outcomes[index]));
                    }
                }
                (charges, verdict)
            };
            let (requests, expected): (Vec<_>, Vec<_>) =
                (0..random.usize(1..4)).map(|_| request(random)).unzip();
            let run = if has_moved { Lua::run_wide } else { Lua::run };
            let found = run(&mut lua, &requests, now, last);
            assert_eq!(found, expected, "seed {seed}: {requests:?}");
        }
    }
}

#[test]
fn both_write_the_same_bytes_and_follow_a_clock_that_steps_back() {
    let mut lua = Lua::start();
    for seed in 0..140 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let quota = algorithm(random, seed as usize % KINDS, Quota::per_minute(7));
        let action = Action::Take(Take {
            cost: 1,
            max_wait: DAY,
            refundable: seed % 2 == 0,
            ..Take::default()
        });
        let mut charge = Charge::new(&RuleId::new("bytes", "rule"), seed.into(), 0, quota, action);
        let (mut states, mut now) = ([State::default()], START);
        for _ in 0..30 {
            now = now + random.u64(..20 * SECOND) * random.u64(..2)
                - [0, 0, 300, 90 * SECOND][random.usize(..4)];
            if seed >= 70 && random.u8(..4) == 0 {
                let rates = [Quota::per_second, Quota::per_minute, Quota::per_hour];
                let (rate, index) = (rates[random.usize(..3)](7), random.usize(..KINDS));
                charge.step.quota = algorithm(random, index, rate);
            }
            let padded = Padded::charges(std::slice::from_ref(&charge), Width::All);
            let mut settled = states.to_vec();
            settled.resize(SIBLINGS, State::default());
            let expected = padded.strip(settle(
                &padded.all,
                &mut settled,
                Duration::from_micros(now),
            ));
            assert_eq!(
                lua.run_wide(&[vec![charge.clone()]], now, now + 100 * DAY),
                std::slice::from_ref(&expected),
                "seed {seed}"
            );
            let stored = lua.stored(&charge).unwrap();
            // The script does not write after a plain refusal.
            assert!(
                !expected.is_allowed() || stored == settled[0].to_bytes(),
                "seed {seed}"
            );
            states = [State::from_bytes(&stored).unwrap()];
        }
    }
}

#[test]
fn both_move_and_shelve_counts_alike_as_quotas_come_and_go() {
    let (mut lua, mut widened) = (Lua::start(), 0);
    for seed in 0..150 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let rule = RuleId::new("siblings", &seed.to_string());
        let all = [40 * DAY, 7 * DAY, 3 * DAY, 600 * SECOND, 20 * SECOND].map(|period| {
            let rate = Quota::new(random.u32(20..60), Duration::from_micros(period)).unwrap();
            let index = random.usize(..KINDS);
            let quota = algorithm(random, index, rate);
            if quota.period == period { quota } else { rate }
        });
        let (mut now, mut tier) = (START, Vec::new());
        for _ in 0..25 {
            let longest = [SECOND, 100 * SECOND, DAY][random.usize(..3)];
            now += random.u64(..longest);
            while tier.is_empty() || random.bool() {
                tier = all.into_iter().filter(|_| random.bool()).collect();
            }
            let take = |cost| {
                Action::Take(Take {
                    cost,
                    ..Take::default()
                })
            };
            let action = [
                take(1),
                take(1),
                take(2),
                take(0),
                Action::Spend(3),
                Action::Credit(1),
                Action::Ban(random.u64(..longest)),
            ][random.usize(..7)];
            let charge = |(index, quota): (u8, &Quota)| {
                Charge::new(&rule, Key::global(), index, *quota, action)
            };
            let mut own: Vec<_> = (0..).zip(&tier).map(charge).collect();
            if matches!(action, Action::Ban(_)) {
                own.truncate(1);
            }
            let wide = Padded::charges(&own, Width::All).all;
            let load = |lua: &mut Lua| -> Vec<State> {
                let state = |bytes: Vec<u8>| State::from_bytes(&bytes).unwrap();
                (wide
                    .iter()
                    .map(|it| lua.stored(it).map(state).unwrap_or_default()))
                .collect()
            };
            // What still counts in a counter, and in its shelved state.
            let counts = |state: &State| {
                let mut state = state.clone();
                state.advance(now);
                let count = |it: &State| (it.whole_at() > now).then(|| (it.quota, it.outcome()));
                (count(&state), state.shelved.as_deref().and_then(count))
            };
            let mut states = load(&mut lua);
            for charges in [&own, &wide] {
                let expected = settle(charges, &mut states, Duration::from_micros(now));
                let found = lua.run(std::slice::from_ref(charges), now, now).remove(0);
                assert_eq!(
                    found.outcomes[..own.len()],
                    expected.outcomes[..own.len()],
                    "seed {seed}"
                );
                if !found.is_misplaced {
                    break;
                }
                widened += 1;
            }
            let [found, expected] =
                [load(&mut lua), states].map(|it| it.iter().map(counts).collect::<Vec<_>>());
            assert_eq!(found, expected, "seed {seed}: {tier:?}");
        }
    }
    assert!(widened > 1_000, "{widened}");
}

#[test]
fn damaged_values_never_fail_the_script() {
    let mut lua = Lua::start();
    let random = &mut fastrand::Rng::with_seed(1);
    for round in 0..2_000usize {
        let quota = algorithm(random, round % KINDS, Quota::per_minute(9));
        let action = Action::Take(Take {
            cost: 2,
            ..Take::default()
        });
        let charge = Charge::new(
            &RuleId::new("damage", "rule"),
            round.into(),
            0,
            quota,
            action,
        );
        let mut states = [State::default()];
        for second in 0..3 {
            settle(
                std::slice::from_ref(&charge),
                &mut states,
                Duration::from_micros(START + second * SECOND),
            );
        }
        if round % 2 == 0 {
            states[0].adopt(
                &algorithm(random, round / 2 % KINDS, Quota::per_second(3)),
                START,
            );
        }
        let mut bytes = states[0].to_bytes();
        for _ in 0..random.usize(1..4) {
            let index = random.usize(..bytes.len());
            bytes[index] = random.u8(..);
        }
        let steps = Encoded::all(&[charge], || Reach::at(START));
        lua.on_each(redis::cmd("SET").arg(&steps[0].name[..]).arg(&bytes));
        let mut command = redis::cmd("EVALSHA");
        let call = Call::new([&steps[..]].into_iter());
        call.add_arguments(command.arg(&lua.hash));
        let replies = lua.on_each(command.arg(START + 9 * SECOND));
        assert!(
            replies.iter().all(|it| matches!(it, Value::BulkString(_))),
            "{bytes:?}"
        );
    }
}

#[cfg(feature = "calendar")]
#[test]
fn edges_that_miss_redis_clock_charge_nothing_and_say_what_is_needed() {
    let mut lua = Lua::start();
    let take = Action::Take(Take {
        cost: 1,
        ..Take::default()
    });
    let charge = Charge::new(
        &RuleId::new("skew", "rule"),
        Key::global(),
        0,
        Quota::per_month(5),
        take,
    );
    for believed in [START - 400 * DAY, START + 400 * DAY] {
        let steps = Encoded::all(std::slice::from_ref(&charge), || Reach::at(believed));
        let mut command = redis::cmd("EVALSHA");
        let call = Call::new([&steps[..]].into_iter());
        call.add_arguments(command.arg(&lua.hash));
        let reply: Vec<u8> = lua.ask(command.arg(START));
        let replies = call.read(&reply).unwrap();
        assert_eq!(replies.verdicts, [Err(Reach::at(START))]);
        assert_eq!(lua.stored(&charge), None);
    }
}

#[test]
fn batches_of_plain_takes_decide_alike_and_mostly_skip_the_general_script() {
    let (mut lua, mut quick) = (Lua::start(), 0);
    for seed in 0..60 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let (clock, mut now) = (ManualClock::new(), START);
        clock.advance(Duration::from_micros(START));
        let memory = MemoryStore::with_clock(clock.clone().into());
        let rule = RuleId::new("quick", &seed.to_string());
        let quota = Quota::per_second(random.u32(1..400)).burst(random.u32(2..60));
        for _ in 0..30 {
            let pause = random.u64(..100_000);
            now += pause;
            clock.advance(Duration::from_micros(pause));
            let request = |random: &mut fastrand::Rng| -> Vec<_> {
                let take = Action::Take(Take {
                    cost: 1 + random.u64(..=seed % 2),
                    reserve: random.u64(..=seed % 3),
                    ..Take::default()
                });
                let keys = [Key::from(random.u8(..4)), Key::global()];
                let keys = keys
                    .into_iter()
                    .take(1 + random.usize(..=usize::from(seed % 5 == 0)));
                keys.map(|key| Charge::new(&rule, key, 0, quota, take))
                    .collect()
            };
            let requests: Vec<_> = (0..random.usize(1..12)).map(|_| request(random)).collect();
            let expected: Vec<_> = requests.iter().map(|it| memory.verdict(it)).collect();
            assert_eq!(lua.run(&requests, now, now), expected, "seed {seed}");
            quick += usize::from(lua.was_quick);
        }
    }
    assert!((1_000..1_800).contains(&quick), "{quick}");
}
