//! Requests that are under several quotas or caps at once.

use http::request::Parts;
use tower_weir::{
    Clock, InFlight, MemoryStore, Quota, Rule, key,
    store::{Answer, Charge, Store},
};

use crate::{
    common::{ALICE, BOB, delay, layer, per_user, user},
    support::{
        algorithms,
        http::{app, call, passes},
        ms, secs, yearly,
    },
    traffic::{most_within, send, served, timed},
};

crate::several_limit_tests!(
    #[tokio::test(start_paused = true)]
    |layer| layer
);

#[tokio::test(start_paused = true)]
async fn two_logs_on_one_key_both_hold_at_release_under_any_arrivals() {
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (short, long) = (random.u32(1..4), random.u32(4..12));
        let rules = [
            Rule::new(
                "short",
                Quota::per_second(short).sliding_log(),
                key::global(),
            ),
            Rule::new(
                "long",
                Quota::new(long, secs(10)).unwrap().sliding_log(),
                key::global(),
            ),
        ];
        let (app, arrivals) = timed(layer(rules).overload(delay(600)));
        let plan = (0..40).map(|_| (ms(random.u64(..40) * random.u64(..1_000)), "/"));
        assert_eq!(served(&send(&app, plan).await), 40);
        let times = arrivals.lock().unwrap();
        assert!(
            most_within(&times, secs(1)) <= short as usize,
            "seed {seed}: {times:?}"
        );
        assert!(
            most_within(&times, secs(10)) <= long as usize,
            "seed {seed}: {times:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_fair_shaper_beside_a_global_plan_serves_its_whole_queue() {
    let shaper = Rule::new(
        "upstream",
        Quota::per_second(10).leaky_bucket(100),
        key::global(),
    );
    let plan = Rule::new("plan", yearly(10_000).fixed_window(), key::global());
    let app = app(layer([shaper.fair_by(user()).overload(delay(10)), plan]));
    let results = send(&app, (0..20).map(|n| (ms(0), format!("/?user={}", n % 2)))).await;
    assert_eq!(served(&results), 20);
}

#[tokio::test(start_paused = true)]
async fn a_client_that_another_rule_delays_does_not_keep_the_turn() {
    let app = app(layer([
        Rule::new("upstream", Quota::per_second(10).burst(1), key::global())
            .fair_by(user())
            .overload(delay(2)),
        Rule::new("client", Quota::per_minute(2).burst(1), user()).overload(delay(60)),
    ]));
    let slow = [
        (ms(0), "/?user=slow".to_owned()),
        (ms(1), "/?user=slow".to_owned()),
    ];
    let others = (0..20).map(|n| (secs(1 + n / 2), format!("/?user={n}")));
    let results = send(&app, slow.into_iter().chain(others)).await;
    assert_eq!(served(&results), 22);
    assert!(results[1].1 > secs(29) && results[2..].iter().all(|it| it.1 <= ms(100)));
}

#[tokio::test(start_paused = true)]
async fn a_pace_holds_when_a_stalled_upstream_frees_a_queued_cap() {
    for pace in [
        Quota::per_second(1).sliding_log(),
        Quota::per_second(1),
        Quota::per_second(1).leaky_bucket(99),
    ] {
        for stall in (7_000..13_000).step_by(450) {
            let (app, arrivals) = timed(layer([
                Rule::new("pace", pace, key::global()).overload(delay(60)),
                Rule::in_flight("cap", InFlight::max(3), key::global()).overload(delay(60)),
            ]));
            let plan = (0..12).map(|n| {
                (
                    ms(n),
                    format!("/{}", if n < 3 { stall - 1_000 * n } else { 0 }),
                )
            });
            assert_eq!(served(&send(&app, plan).await), 12);
            let times = arrivals.lock().unwrap();
            assert_eq!(most_within(&times, secs(1)), 1, "{pace}: {times:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_window_that_opens_on_a_queued_cap_loses_no_slot() {
    let (app, arrivals) = timed(layer([
        Rule::new(
            "minute",
            Quota::per_minute(100).fixed_window(),
            key::global(),
        )
        .overload(delay(200)),
        Rule::in_flight("cap", InFlight::max(10), key::global()).overload(delay(200)),
    ]));
    assert_eq!(served(&send(&app, [(ms(0), "/1000"); 300]).await), 300);
    assert!(*arrivals.lock().unwrap().last().unwrap() < secs(131));
}

#[tokio::test(start_paused = true)]
async fn a_free_request_with_a_receipt_passes_a_full_cap_and_a_closed_quota() {
    let cost = |head: &Parts| u64::from(head.uri != "/");
    let closed = |head: &Parts| (head.uri == "/").then(|| Quota::per_day(0).into());
    let (app, _) = timed(
        layer([
            Rule::in_flight("cap", InFlight::max(1), key::global())
                .overload(delay(9))
                .cost(cost),
            Rule::new("plan", Quota::per_day(9), key::global())
                .tier(closed)
                .cost(cost),
        ])
        .expose_receipt(),
    );
    let results = send(&app, [(ms(0), "/2000"), (ms(1), "/2000"), (ms(2), "/")]).await;
    assert_eq!(results[2], (200, ms(0)));
}

#[tokio::test(start_paused = true)]
async fn a_charge_that_is_made_again_waits_for_its_own_refund() {
    /// A store that applies a call only when its answer is awaited.
    struct Lazy(MemoryStore);
    impl Store for Lazy {
        fn apply(&self, charges: &[Charge]) -> Answer {
            let (store, charges) = (self.0.clone(), charges.to_vec());
            Answer::later(async move { store.apply(&charges).await })
        }

        fn clock(&self) -> Clock {
            self.0.clock()
        }
    }
    let limit = layer([
        Rule::new("pace", Quota::per_minute(1).sliding_log(), user()).overload(delay(90)),
        Rule::in_flight("cap", InFlight::max(1), key::global()).overload(delay(90)),
    ]);
    let (app, _) = timed(limit.store("test", Lazy(MemoryStore::new())));
    let plan = [(0, "/?user=a"), (10, "/?user=a"), (59, "/2000?user=b")];
    assert_eq!(
        send(&app, plan.map(|(at, target)| (secs(at), target))).await[1],
        (200, secs(51))
    );
}

#[tokio::test(start_paused = true)]
async fn a_refusal_by_one_rule_charges_no_other_and_is_named() {
    for shared in algorithms(Quota::per_minute(5)) {
        let app = app(layer([
            Rule::new("all", shared, key::global()),
            per_user("user", Quota::per_minute(2)),
        ]));
        assert_eq!(passes(&app, 20, "/", ALICE).await, 2);
        assert_eq!(
            call(&app, "/", ALICE).await.json()["violated-policies"],
            serde_json::json!(["user"])
        );
        assert_eq!(passes(&app, 20, "/", BOB).await, 2);
        assert_eq!(
            passes(&app, 20, "/", &[("user", "carol")]).await,
            1,
            "{shared}"
        );
        assert_eq!(
            call(&app, "/", BOB).await.json()["violated-policies"],
            serde_json::json!(["all", "user"])
        );
    }
}

#[tokio::test(start_paused = true)]
async fn several_quotas_on_a_key_all_hold() {
    let app = app(layer([
        per_user("api", Quota::per_second(5)).quota(Quota::per_minute(12).fixed_window())
    ]));
    for (expected, policy) in [(5, "api-1s"), (5, "api-1s"), (2, "api-60s")] {
        assert_eq!(passes(&app, 9, "/", ALICE).await, expected);
        assert_eq!(
            call(&app, "/", ALICE).await.json()["violated-policies"],
            serde_json::json!([policy])
        );
        tokio::time::advance(secs(1)).await;
    }
}
