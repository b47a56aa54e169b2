//! Light and heavy tenants under one limit, with and without fair shares.

mod simulation;

use std::time::Duration;

use simulation::{
    Arrivals::{self, Bursty, Random, Regular},
    Figures, crowd, fair, run,
};
use tower_weir::{InFlight, Overload, Quota, Rule, key};

const WARM_UP: u64 = 10;
const SECONDS: u64 = 120;
const WORK: Duration = Duration::from_millis(100);

/// Prints how `count` tenants fare under a `rule` that can serve `limit` requests a second.
async fn row(name: &str, rule: &Rule, limit: u32, count: usize, arrivals: [Arrivals; 2]) {
    let mut tenants = crowd(count, limit.into(), arrivals[0], arrivals[1]);
    if name.starts_with("Cap") {
        tenants.iter_mut().for_each(|tenant| tenant.work = WORK);
    }
    let figures = async |rule| {
        let results = run(rule, &tenants, WARM_UP..WARM_UP + SECONDS).await;
        Figures::of(&results, f64::from(limit) * SECONDS as f64)
    };
    let (without, with) = (
        figures(rule.clone()).await,
        figures(fair(rule.clone())).await,
    );
    let [light, heavy] = arrivals.map(|it| format!("{it:?}").to_lowercase());
    println!(
        "| {name} | {count} | {light}, {heavy} | {:.1}% ({:.0}%) | {:.0}% ({:.0}%) | {:.0}% ({:.0}%) | {} ms ({}) |",
        100.0 * with.light_served,
        100.0 * without.light_served,
        100.0 * with.heavy_spread,
        100.0 * without.heavy_spread,
        100.0 * with.used,
        100.0 * without.used,
        with.light_wait.as_millis(),
        without.light_wait.as_millis(),
    );
}

#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn main() {
    println!(
        "| Rule | Tenants | Arrivals: light, heavy | Light served | Gap between heavy | Limit used | Longest light wait |\n|---|---|---|---|---|---|---|"
    );
    let wait = Overload::delay(Duration::from_secs(2));
    let quota = |limit| Rule::new("shared", Quota::per_second(limit), key::global());
    for (name, overload) in [("reject", Overload::reject()), ("delay", wait)] {
        for (count, limit, arrivals) in [
            (2, 100, [Regular, Regular]),
            (10, 100, [Random, Random]),
            (10, 100, [Bursty, Bursty]),
            (1_000, 1_000, [Random, Random]),
            (1_000, 1_000, [Bursty, Bursty]),
        ] {
            let rule = quota(limit).overload(overload);
            row(&format!("{limit}/s, {name}"), &rule, limit, count, arrivals).await;
        }
    }
    for (name, overload) in [("reject", Overload::reject()), ("delay", wait)] {
        for max in [10, 100] {
            let rule = Rule::in_flight("cap", InFlight::max(max), key::global()).overload(overload);
            row(
                &format!("Cap of {max}, {name}"),
                &rule,
                max * 10,
                10,
                [Random, Random],
            )
            .await;
        }
    }
}
