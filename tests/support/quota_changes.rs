//! Checks, for every store, that a key keeps the right counts when its quotas change.
//!
//! Each check takes a function that puts a layer on a store with fresh counters.

use axum::{Extension, Router, routing::any};
use tokio::{sync::mpsc, time::sleep};
use tower_weir::{Handle, Key, Quota, RateLimitLayer, Receipt, Rule, TierTable, key};

use super::{
    algorithms,
    http::{call, passes},
    ms,
    refunds::{Logins, login, per},
    secs, yearly,
};

/// These checks run on real time. So `day`, `month` and `year` have periods of years, and nothing refills.
fn quota(count: u32, years: u64) -> Quota {
    Quota::new(count, secs(years * 365 * 86_400)).unwrap()
}

fn day(count: u32) -> Quota {
    quota(count, 2)
}

fn month(count: u32) -> Quota {
    quota(count, 5)
}

fn year(count: u32) -> Quota {
    quota(count, 10)
}

/// A request costs what its path says.
fn rule(quotas: &[Quota]) -> Rule {
    let first = Rule::new("plan", quotas[0], key::global());
    (quotas[1..].iter().copied().fold(first, Rule::quota))
        .cost(|head| head.uri.path()[1..].parse().unwrap_or(1))
}

struct Api {
    router: Router,
    handle: Handle,
    receipts: mpsc::UnboundedReceiver<Receipt>,
}

impl Api {
    fn new(on_store: &impl Fn(RateLimitLayer) -> RateLimitLayer, rule: Rule) -> Self {
        let layer = on_store(RateLimitLayer::from_rules([rule]).unwrap().expose_receipt());
        let (sender, receipts) = mpsc::unbounded_channel();
        let handler =
            async move |Extension(receipt): Extension<Receipt>| drop(sender.send(receipt));
        Self {
            handle: layer.handle(),
            router: Router::new().fallback(any(handler)).layer(layer),
            receipts,
        }
    }

    fn reload(&self, quotas: &[Quota]) {
        self.handle.replace_rules([rule(quotas)]).unwrap();
    }

    async fn spend(&self, cost: u32) {
        let reply = call(&self.router, &format!("/{cost}"), &[]).await;
        assert_eq!(reply.status, 200, "{reply:?}");
    }

    async fn used(&self) -> Vec<u64> {
        self.handle.flush().await.unwrap();
        let usage = self.handle.usage("plan", Key::global()).await.unwrap();
        usage.iter().map(|it| it.used()).collect()
    }
}

pub async fn old_and_new_rules_hold_one_limit_in_a_rolling_deploy(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    for (day, month) in algorithms(day(10))
        .into_iter()
        .zip(algorithms(month(1_000)))
    {
        for first in 0..2 {
            let (api, mut admitted) = (Api::new(&on_store, rule(&[day])), 0);
            for turn in first..first + 14 {
                api.reload(&[day, month][..1 + turn % 2]);
                admitted += passes(&api.router, 1, "/", &[]).await;
            }
            api.reload(&[day, month]);
            assert_eq!((admitted, api.used().await), (10, vec![5, 10]), "{day}");
        }
    }
}

pub async fn a_quota_that_is_added_and_taken_back_leaves_the_others_alone(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    for (month, year) in algorithms(month(1_000))
        .into_iter()
        .zip(algorithms(year(9_000)))
    {
        let api = Api::new(&on_store, rule(&[month]));
        api.spend(900).await;
        api.reload(&[year, month]);
        api.spend(1).await;
        api.reload(&[month]);
        api.spend(1).await;
        assert_eq!(api.used().await, [902], "{month}");
    }
}

pub async fn quotas_that_are_removed_hand_on_nothing_and_come_back_with_their_counts(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    let (year, month, day) = (year(9_000), month(1_000), day(100));
    for kept in [
        &[year][..],
        &[month],
        &[day],
        &[year, month],
        &[year, day],
        &[month, day],
    ] {
        let api = Api::new(&on_store, rule(&[year]));
        api.spend(5_000).await;
        api.reload(&[year, month]);
        api.spend(500).await;
        api.reload(&[year, month, day]);
        api.spend(50).await;

        api.reload(kept);
        api.spend(1).await;
        let expected = |(quota, used): (Quota, u64)| used + u64::from(kept.contains(&quota));
        let all = [(year, 5_550), (month, 550), (day, 50)];
        let of_kept = all.into_iter().filter(|it| kept.contains(&it.0));
        assert_eq!(api.used().await, of_kept.map(expected).collect::<Vec<_>>());

        api.reload(&[year, month, day]);
        api.spend(1).await;
        assert_eq!(api.used().await, all.map(|it| expected(it) + 1), "{kept:?}");
    }
}

pub async fn a_client_keeps_its_day_when_it_moves_to_a_tier_without_a_month(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    let table = TierTable::new();
    let api = Api::new(&on_store, rule(&[month(1_000), day(10)]).tier_table(&table));
    api.spend(8).await;
    table.insert(Key::global(), day(10));
    assert_eq!(passes(&api.router, 5, "/", &[]).await, 2);
    table.remove(Key::global());
    assert_eq!(api.used().await, [8, 10]);
}

pub async fn a_late_cost_finds_its_quota_after_a_longer_one_is_added(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    for (true_cost, month) in [900, 10].into_iter().cycle().zip(algorithms(month(1_000))) {
        let mut api = Api::new(&on_store, rule(&[month]));
        api.spend(100).await;
        let receipt = api.receipts.recv().await.unwrap();
        api.reload(&[year(9_000), month]);
        api.spend(1).await;
        receipt.settle("plan", true_cost).unwrap();
        assert_eq!(api.used().await, [1, true_cost + 1], "{month}");
    }
}

pub async fn a_reset_also_forgets_a_quota_that_was_removed(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    let all = [year(9_000), month(1_000), day(100)];
    let api = Api::new(&on_store, rule(&all));
    api.spend(50).await;
    api.reload(&all[2..]);
    api.spend(1).await;
    api.handle.reset("plan", Key::global()).await.unwrap();
    api.reload(&all);
    assert_eq!(api.used().await, [0; 3]);
}

pub async fn a_shorter_period_takes_over_only_what_would_count(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    let (days, briefs) = (algorithms(yearly(1_000)), algorithms(per(10, ms(300))));
    let mut all = Vec::new();
    for (day, brief) in days.into_iter().zip(briefs) {
        let logins = Logins::new(&on_store, login(day).quota(brief));
        assert_eq!(logins.passes(10, 200).await, 10);
        all.push((logins, brief));
    }
    sleep(ms(700)).await;
    for (logins, brief) in all {
        // A peek must not count as spending.
        logins.handle.peek("login", Key::global()).await.unwrap();
        (logins
            .handle
            .replace_rules([login(brief).block_for(secs(900))]))
        .unwrap();
        assert_eq!(logins.passes(10, 200).await, 10, "{brief}");
    }
}

/// Makes a test of each check, except the one for a shorter period. `$setup` gives the function that they
/// take.
#[macro_export]
macro_rules! quota_change_tests {
    (#[$test:meta] $setup:expr) => {
        $crate::store_tests!(#[$test] $setup; quota_changes:
            old_and_new_rules_hold_one_limit_in_a_rolling_deploy,
            a_quota_that_is_added_and_taken_back_leaves_the_others_alone,
            quotas_that_are_removed_hand_on_nothing_and_come_back_with_their_counts,
            a_client_keeps_its_day_when_it_moves_to_a_tier_without_a_month,
            a_late_cost_finds_its_quota_after_a_longer_one_is_added,
            a_reset_also_forgets_a_quota_that_was_removed
        );
    };
}
