//! Whole policies under seeded traffic and faults, through the public API, on paused time.
//!
//! `draw` makes a `scenario` from a seed, and `world` runs it into a `record`. `checks` holds that to the
//! statements of `docs/guarantees.md`, by a `ledger` of its own for each counter.
//!
//! `WEIR_SEEDS=0..50000` runs other seeds than CI does, and `WEIR_SEEDS=7` runs one.

#![allow(unreachable_pub, reason = "a test has no API")]

mod arithmetic;
mod caps;
mod checks;
mod draw;
mod layer;
mod ledger;
mod record;
mod scenario;
mod shrink;
mod store;
mod world;

use std::{env, fmt::Write, ops::Range, thread};

use self::{checks::Violation, scenario::Scenario};

const IN_CI: Range<u64> = 0..6_000;

#[test]
fn the_guarantees_hold_under_any_policy() {
    let seeds = env::var("WEIR_SEEDS").map_or(IN_CI, |text| {
        let number = |it: &str| {
            it.parse()
                .expect("WEIR_SEEDS is a seed, or a range such as 0..50000")
        };
        match text.split_once("..") {
            Some((from, to)) => number(from)..number(to),
            None => number(&text)..number(&text) + 1,
        }
    });
    let threads = thread::available_parallelism().map_or(1, usize::from);
    let failures: Vec<u64> = thread::scope(|scope| {
        let search = |offset| {
            let seeds = seeds.clone().skip(offset).step_by(threads);
            scope.spawn(|| {
                seeds
                    .filter(|&it| judge(&draw::scenario(it)).is_err())
                    .take(10)
                    .collect::<Vec<_>>()
            })
        };
        let searches: Vec<_> = (0..threads).map(search).collect();
        searches
            .into_iter()
            .flat_map(|it| it.join().unwrap())
            .collect()
    });
    let explained: Vec<_> = failures.iter().take(3).map(|&it| explain(it)).collect();
    assert!(
        failures.is_empty(),
        "{}\n\nSeeds that fail: {failures:?}",
        explained.join("\n\n")
    );
}

fn judge(scenario: &Scenario) -> Result<(), Violation> {
    checks::check(scenario, &world::run(scenario))
}

/// The smallest scenario that breaks the same statement as that of `seed`, and what happened in it.
fn explain(seed: u64) -> String {
    let drawn = draw::scenario(seed);
    let statement = judge(&drawn).unwrap_err().statement;
    let small = shrink::shrink(drawn, |it| {
        judge(it).is_err_and(|it| it.statement == statement)
    });
    let mut text = format!("{statement:?}: {}\n", judge(&small).unwrap_err().what);
    let Scenario {
        rules,
        store,
        servers,
        max_waiters,
        has_receipts,
        start,
        events,
        ..
    } = &small;
    _ = writeln!(
        text,
        "{store:?}, {servers} servers, {max_waiters} seats, receipts {has_receipts}, from {start}: {events:?}"
    );
    for (index, rule) in rules.iter().enumerate() {
        _ = writeln!(text, "rule {index}: {rule:?}");
    }
    for (index, visit) in world::run(&small).visits.iter().enumerate() {
        _ = writeln!(text, "visit {index}: {}", visit.describe(*start));
    }
    text + &format!("Replay it with: WEIR_SEEDS={seed} cargo test --all-features --test simulation")
}
