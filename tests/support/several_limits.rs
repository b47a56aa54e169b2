//! Checks, for every store, of requests that wait under several limits.
//!
//! Each check takes a function that puts a layer on a store with fresh counters.
//! They run on either paused or real time, so a request that must wait for hours is dropped instead.

use axum::Router;
use tokio::{task::JoinHandle, time::sleep};
use tower_weir::{Handle, Headers, Key, Overload, Quota, RateLimitLayer, Rule, key};

use super::{
    algorithms, eventually,
    http::{app, call},
    ms, secs, yearly,
};

const YEARS: u64 = 3 * 365 * 86_400;

struct Api {
    router: Router,
    handle: Handle,
}

impl Api {
    fn new(on_store: &impl Fn(RateLimitLayer) -> RateLimitLayer, layer: RateLimitLayer) -> Self {
        let layer = on_store(layer.headers(Headers::IetfDraft11));
        Self {
            handle: layer.handle(),
            router: app(layer),
        }
    }

    fn of(
        on_store: &impl Fn(RateLimitLayer) -> RateLimitLayer,
        rules: impl IntoIterator<Item = Rule>,
    ) -> Self {
        Self::new(on_store, RateLimitLayer::from_rules(rules).unwrap())
    }

    async fn status(&self, target: &str) -> u16 {
        call(&self.router, target, &[]).await.status
    }

    /// What `key` has used of the rule's longest quota.
    async fn used(&self, rule: &str, key: impl Into<Key>) -> u64 {
        self.handle.usage(rule, key).await.unwrap()[0].used()
    }

    /// Sends a request that has to wait, and returns when `rule` has counted `used` in all.
    async fn park(&self, target: &'static str, rule: &str, used: u64) -> JoinHandle<u16> {
        let router = self.router.clone();
        let task = tokio::spawn(async move { call(&router, target, &[]).await.status });
        self.comes_to(rule, used).await;
        task
    }

    async fn comes_to(&self, rule: &str, used: u64) {
        let what = format!("{rule} has counted {used}");
        eventually(&what, async || self.used(rule, "7").await == used).await;
    }
}

/// A rule whose key is the query's `user`, or 7 by default. The path gives the cost.
fn rule(name: &str, quota: Quota) -> Rule {
    let user = key::query("user").unwrap();
    let cost = |path: &str| path[1..].parse().unwrap_or(1);
    Rule::new(name, quota, move |head| user(head).or(Some("7".into())))
        .cost(move |head| cost(head.uri.path()))
}

fn patient(rule: Rule) -> Rule {
    rule.overload(Overload::delay(secs(YEARS)))
}

pub async fn a_plan_keeps_its_room_while_a_request_waits_for_the_pace(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    for plan in algorithms(yearly(10_000))
        .into_iter()
        .filter(|it| *it != it.leaky_bucket(10_000))
    {
        let api = Api::of(
            &on_store,
            [patient(
                rule("api", plan).quota(Quota::per_second(10).burst(1)),
            )],
        );
        assert_eq!(api.status("/").await, 200);
        let second = call(&api.router, "/", &[]).await;
        assert!(
            second.header("ratelimit").contains(";r=9998;"),
            "{plan}: {second:?}"
        );
        assert_eq!(
            api.handle.usage("api", "7").await.unwrap()[0].remaining(),
            9_998
        );
    }
}

pub async fn a_full_queue_names_the_rule_that_paces_and_blocks_no_one(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    for plan in algorithms(yearly(1_000)) {
        let pace = rule("pace", Quota::per_hour(1)).overload(Overload::delay(secs(9_000)));
        let api = Api::of(&on_store, [rule("plan", plan).block_for(secs(3_600)), pace]);
        assert_eq!(api.status("/").await, 200);
        let waiters = [
            api.park("/", "plan", 2).await,
            api.park("/", "plan", 3).await,
        ];
        let refused = call(&api.router, "/", &[]).await;
        assert_eq!(
            refused.json()["violated-policies"],
            serde_json::json!(["pace"]),
            "{plan}"
        );
        assert!((1_700..=1_800).contains(&refused.header("retry-after").parse().unwrap()));
        let usage = api.handle.usage("plan", "7").await.unwrap()[0];
        assert_eq!(
            (usage.remaining(), usage.is_blocked()),
            (997, false),
            "{plan}"
        );
        waiters.iter().for_each(JoinHandle::abort);
    }
}

pub async fn a_user_who_waits_does_not_hold_up_an_organisation_of_the_same_name(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    for shared in [Quota::per_second(100), yearly(100)]
        .into_iter()
        .flat_map(algorithms)
    {
        let org = Rule::new("org", shared, |_| Some("7".into()));
        let api = Api::of(&on_store, [patient(rule("user", Quota::per_hour(1))), org]);
        assert_eq!(api.status("/").await, 200);
        let waiter = api.park("/", "user", 2).await;
        assert_eq!(api.status("/?user=8").await, 200, "{shared}");
        waiter.abort();
    }
}

pub async fn a_dear_waiter_that_leaves_takes_its_wait_with_it(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    for long in algorithms(yearly(60))
        .into_iter()
        .filter(|it| *it != it.leaky_bucket(60))
    {
        let api = Api::of(
            &on_store,
            [patient(rule("api", long).quota(Quota::per_second(100)))],
        );
        assert_eq!(api.status("/38").await, 200);
        let router = api.router.clone();
        let waiter = tokio::spawn(async move { call(&router, "/50", &[]).await });
        eventually("it has booked", async || api.used("api", "7").await >= 60).await;
        assert!(
            api.handle.usage("api", "7").await.unwrap()[1].used() <= 38,
            "{long}"
        );
        waiter.abort();
        api.comes_to("api", 38).await;
        let next = tokio::time::timeout(secs(20), api.status("/1")).await;
        assert_eq!(next, Ok(200), "{long}");
    }
}

pub async fn a_waiter_that_leaves_from_the_middle_costs_the_plan_nothing(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    for plan in algorithms(yearly(1_000)) {
        let api = Api::of(
            &on_store,
            [
                rule("plan", plan),
                patient(rule("pace", Quota::per_hour(1))),
            ],
        );
        assert_eq!(api.status("/").await, 200);
        let (first, last) = (
            api.park("/", "plan", 2).await,
            api.park("/", "plan", 3).await,
        );
        first.abort();
        api.comes_to("plan", 2).await;
        last.abort();
        api.comes_to("plan", 1).await;
        api.comes_to("pace", 1).await;
    }
}

pub async fn a_block_for_a_dear_request_ends_for_cheap_ones(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    for plan in algorithms(yearly(100)) {
        let api = Api::of(&on_store, [rule("plan", plan).block_for(ms(100))]);
        assert_eq!(
            [api.status("/60").await, api.status("/50").await],
            [200, 429]
        );
        sleep(ms(150)).await;
        assert_eq!(api.status("/1").await, 200, "{plan}");
    }
}

pub async fn a_request_that_finds_no_seat_books_no_slot(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    let layer = RateLimitLayer::from_rules([patient(rule("pace", Quota::per_hour(1)))]).unwrap();
    let api = Api::new(&on_store, layer.max_waiters(4));
    assert_eq!(api.status("/").await, 200);
    let mut burst = tokio::task::JoinSet::new();
    for router in std::iter::repeat_n(api.router.clone(), 20) {
        burst.spawn(async move { call(&router, "/", &[]).await });
    }
    for _ in 0..18 {
        let refused = burst.join_next().await.unwrap().unwrap();
        // A slot can be counted twice if the store has booked it and its answer has not arrived yet.
        assert!(
            (10_700..=18_000).contains(&refused.header("retry-after").parse().unwrap()),
            "{refused:?}"
        );
    }
    assert_eq!(api.used("pace", "7").await, 3);
}

/// Makes a test of each check. `$setup` gives the function that they take.
#[macro_export]
macro_rules! several_limit_tests {
    (#[$test:meta] $setup:expr) => {
        $crate::store_tests!(#[$test] $setup; several_limits:
            a_plan_keeps_its_room_while_a_request_waits_for_the_pace,
            a_full_queue_names_the_rule_that_paces_and_blocks_no_one,
            a_user_who_waits_does_not_hold_up_an_organisation_of_the_same_name,
            a_dear_waiter_that_leaves_takes_its_wait_with_it,
            a_waiter_that_leaves_from_the_middle_costs_the_plan_nothing,
            a_block_for_a_dear_request_ends_for_cheap_ones,
            a_request_that_finds_no_seat_books_no_slot
        );
    };
}
