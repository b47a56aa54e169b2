//! Caps that servers share through a store, on paused time.

use std::{
    cell::RefCell,
    sync::{Arc, Mutex},
};

use axum::{Extension, Router};
use futures_util::future::join_all;
use tokio::time::{Instant, sleep};
use tower_weir::{
    InFlight, OnFailure, Overload, Priority, Quota, RateLimitLayer, Receipt, Report, Rule,
    RuleOutcome, Tier, key,
};

use crate::support::{
    caps::{begin, endless, hold, shared},
    logs::Logs,
    ms,
    remote::{Health, Remote},
    secs, yearly,
};

crate::cap_tests!(
    #[tokio::test(start_paused = true)]
    |layer| layer
);

mod in_an_own_store {
    use super::*;

    crate::cap_tests!(
        #[tokio::test(start_paused = true)]
        |layer| layer.store("own", Remote::new(Health::Up))
    );
}

fn layer(store: &Arc<Remote>, rule: Rule) -> RateLimitLayer {
    RateLimitLayer::from_rules([rule])
        .unwrap()
        .store("test", store.clone())
}

/// Two servers, each with a connection of its own to one store.
fn servers(rule: &Rule, policy: OnFailure) -> [(Arc<Remote>, Router); 2] {
    let first = Remote::new(Health::Up);
    [first.another_connection(), first].map(|store| {
        let app = endless(layer(&store, rule.clone()).on_failure(policy));
        (store, app)
    })
}

async fn free(app: &Router) -> usize {
    let free = hold(app, "ann", 20).await.len();
    sleep(ms(10)).await;
    free
}

#[tokio::test(start_paused = true)]
async fn a_short_request_costs_two_calls_and_one_of_an_hour_keeps_exactly_its_place() {
    let [(store, a), (_, b)] = servers(&shared(3), OnFailure::closed());
    drop(hold(&a, "ann", 1).await);
    sleep(secs(60)).await;
    assert_eq!(store.calls(), 2);

    let long = hold(&a, "ann", 2).await;
    for _ in 0..1_200 {
        sleep(ms(2_989)).await;
        assert_eq!(free(&b).await, 1);
    }
    assert!(store.calls() < 2 * 910);
    drop(long);
    assert_eq!(free(&b).await, 3);
}

#[tokio::test(start_paused = true)]
async fn a_websocket_that_is_held_keeps_its_place_even_if_it_takes_it_late() {
    let store = Remote::new(Health::Up);
    let receipts = Arc::new(Mutex::new(Vec::new()));
    let kept = receipts.clone();
    let handler =
        async move |Extension(it): Extension<Receipt>| kept.lock().unwrap().push((it.hold(), it));
    let sockets = Router::new()
        .fallback(handler)
        .layer(layer(&store, shared(2)).expose_receipt());
    let other = endless(layer(&store, shared(2)));
    drop(begin(&sockets, "ann", "/").await);
    let (early, receipt) = receipts.lock().unwrap().pop().unwrap();
    assert!(receipt.settle("jobs", 0).is_err());
    sleep(secs(3_600)).await;
    assert_eq!(free(&other).await, 1);
    drop(early);
    assert_eq!(free(&other).await, 2);

    let late = receipt.hold();
    for pause in [0, 3_600] {
        sleep(secs(pause)).await;
        assert_eq!(free(&other).await, 1);
    }
    drop(late);
    assert_eq!(free(&other).await, 2);
}

#[tokio::test(start_paused = true)]
async fn whatever_is_lost_a_place_is_back_within_15_seconds_and_no_other_is_freed() {
    for health in [
        Health::Down,
        Health::Broken,
        Health::Forgetful,
        Health::Hung,
    ] {
        for (ends_after, recovers) in [(1, false), (5, false), (5, true), (9, true)] {
            let [(store, a), (_, b)] = servers(&shared(3), OnFailure::closed());
            // Both are taken in one instant, so they are one entry in the log.
            let (lost, _kept) = tokio::join!(hold(&a, "ann", 1), hold(&b, "ann", 1));
            store.set(health);
            sleep(secs(ends_after)).await;
            if recovers {
                store.set(Health::Up);
                sleep(ms(1_100)).await;
            }
            assert!(free(&b).await <= 1, "{health:?}");
            drop(lost);
            for _ in 0..14 {
                sleep(secs(1)).await;
                assert!(free(&b).await <= 2, "{health:?}");
            }
            assert_eq!(free(&b).await, 2, "{health:?}, {ends_after}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn in_an_outage_the_policy_applies_and_running_requests_count_again_after_it() {
    for (policy, admitted) in [
        (OnFailure::local(), 4),
        (OnFailure::local_share(2).unwrap(), 1),
        (OnFailure::open(), 20),
        (OnFailure::closed(), 0),
    ] {
        let [(store, a), (_, b)] = servers(&shared(6), policy);
        let before = hold(&a, "ann", 2).await;
        store.set(Health::Down);
        let during = hold(&a, "ann", 20).await;
        assert_eq!(during.len(), admitted, "{policy:?}");
        sleep(secs(60)).await;
        assert_eq!(free(&a).await, if admitted == 20 { 20 } else { 0 });
        store.set(Health::Up);
        sleep(ms(1_100)).await;
        assert_eq!(
            free(&b).await,
            4usize.saturating_sub(admitted),
            "{policy:?}"
        );
        drop((before, during));
        sleep(secs(1)).await;
        assert_eq!([free(&a).await, free(&b).await], [6, 6], "{policy:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn any_number_of_waiters_cost_few_calls_and_go_by_priority_then_in_order() {
    let rule = (shared(1).overload(Overload::delay(secs(60)))).priority(|head| {
        if head.uri == "/7" {
            Priority::High
        } else {
            Priority::Normal
        }
    });
    let [(store, a), (_, b)] = servers(&rule, OnFailure::closed());
    let (elsewhere, order) = (hold(&b, "ann", 1).await, Mutex::new(Vec::new()));
    let waiter = async |number: u64| {
        sleep(ms(10 * number)).await;
        assert_eq!(begin(&a, "ann", &format!("/{number}")).await.status(), 200);
        order.lock().unwrap().push(number);
    };
    let watch = async {
        sleep(secs(30)).await;
        assert!(store.calls() < 20 * 30, "{}", store.calls());
        drop(elsewhere);
    };
    tokio::join!(join_all((0..200).map(waiter)), watch);
    let expected: Vec<_> = [7].into_iter().chain(0..7).chain(8..200).collect();
    assert_eq!(*order.lock().unwrap(), expected);

    let (_elsewhere, started) = (hold(&b, "ann", 1).await, Instant::now());
    assert_eq!(begin(&a, "ann", "/").await.status(), 429);
    assert_eq!(started.elapsed().as_secs(), 60);
}

#[tokio::test(start_paused = true)]
async fn under_delay_a_busy_server_keeps_the_places_in_use_and_does_not_starve_another() {
    let [(_, a), (_, b)] = servers(
        &shared(10).overload(Overload::delay(secs(10))),
        OnFailure::closed(),
    );
    let (started, random) = (Instant::now(), RefCell::new(fastrand::Rng::with_seed(1)));
    let client = async |(app, from): (&Router, u64)| {
        sleep(secs(from)).await;
        let mut served = 0;
        while started.elapsed() < secs(30) {
            let response = begin(app, "ann", "/").await;
            assert_eq!(response.status(), 200, "from {from}, after {served}");
            let takes = random.borrow_mut().u64(150..250);
            sleep(ms(takes)).await;
            drop(response);
            // The next request is on its way.
            sleep(ms(1)).await;
            served += 1;
        }
        served
    };
    let clients = |app, from, count| join_all(std::iter::repeat_n((app, from), count).map(client));
    let (busy, late) = tokio::join!(clients(&a, 0, 100), clients(&b, 5, 10));
    let [busy, late] = [busy, late].map(|it| it.iter().sum::<u64>());
    // Ten places for 30 seconds, at 200 ms each.
    assert!(busy + late > 1_400 && late > 300, "{busy} and {late}");
}

#[tokio::test(start_paused = true)]
async fn a_line_drains_after_a_stall_though_requests_come_faster_than_the_store_answers() {
    let [(_, a), (_, b)] = servers(
        &shared(100).overload(Overload::delay(secs(1))),
        OnFailure::closed(),
    );
    let stalled = (hold(&b, "ann", 20).await, hold(&b, "ann", 80).await);
    tokio::spawn(async move {
        sleep(ms(200)).await;
        drop(stalled);
    });
    // Two a millisecond, each of 10 ms, and the store takes 2 ms.
    let request = |number: u64| {
        let app = a.clone();
        tokio::spawn(async move {
            sleep(ms(number / 2)).await;
            let (arrived, response) = (Instant::now(), begin(&app, "ann", "/").await);
            let waited = arrived.elapsed();
            sleep(ms(10)).await;
            (response.status().as_u16(), waited)
        })
    };
    let ends: Vec<_> = join_all((0..3_000).map(request))
        .await
        .into_iter()
        .flatten()
        .collect();
    assert!(
        ends.iter().all(|it| it.0 == 200) && ends[2_999].1 < ms(5),
        "{:?}",
        ends[2_999]
    );
}

#[tokio::test(start_paused = true)]
async fn a_client_that_is_over_its_quota_or_blocked_is_refused_without_joining_the_line() {
    let rules = [
        Rule::in_flight("jobs", InFlight::max(1).shared(), key::global())
            .overload(Overload::delay(secs(60))),
        Rule::new("plan", yearly(1), key::bearer_token()),
    ];
    let layer = RateLimitLayer::from_rules(rules).unwrap();
    let layer = layer.store("test", Remote::new(Health::Up));
    let (limits, app) = (layer.handle(), endless(layer));
    limits.block("plan", "eve", secs(3_600)).await.unwrap();
    let running = begin(&app, "ann", "/").await;
    let latecomers = async {
        sleep(secs(1)).await;
        for client in ["ann", "eve"] {
            let (start, refusal) = (Instant::now(), begin(&app, client, "/").await);
            assert!(start.elapsed() < secs(1), "{client} has queued");
            assert_eq!(refusal.status(), 429);
            assert_ne!(refusal.headers()["retry-after"], "1");
        }
        drop(running);
    };
    let (waiter, ()) = tokio::join!(begin(&app, "bob", "/"), latecomers);
    assert_eq!(waiter.status(), 200);
}

#[tokio::test(start_paused = true)]
async fn a_request_that_waits_for_a_quota_holds_no_shared_place() {
    let pace = Rule::new("pace", Quota::per_second(1), key::global())
        .path("/")
        .overload(Overload::delay(secs(9)));
    let layer = RateLimitLayer::from_rules([shared(1), pace]).unwrap();
    let app = endless(layer.store("test", Remote::new(Health::Up)));
    drop(begin(&app, "ann", "/").await);
    let meanwhile = async {
        sleep(ms(500)).await;
        begin(&app, "ann", "/other").await.status()
    };
    let (waiter, other) = tokio::join!(begin(&app, "ann", "/"), meanwhile);
    assert_eq!(
        [
            waiter.status(),
            other,
            begin(&app, "ann", "/other").await.status()
        ],
        [200, 200, 429]
    );
}

#[tokio::test(start_paused = true)]
async fn in_shadow_mode_it_refuses_nothing_and_its_places_count_when_it_goes_live() {
    let layer = RateLimitLayer::from_rules([shared(2).shadow()])
        .unwrap()
        .expose_report();
    let (limits, app) = (layer.handle(), endless(layer));
    let held = hold(&app, "ann", 3).await;
    let outcomes = held
        .iter()
        .map(|it| it.extensions().get::<Report>().unwrap().rulings()[0].outcome());
    assert!(
        outcomes.eq([
            RuleOutcome::Allowed,
            RuleOutcome::Allowed,
            RuleOutcome::WouldRefuse
        ]
        .map(Some))
    );
    sleep(secs(60)).await;
    limits.replace_rules([shared(3)]).unwrap();
    assert_eq!(free(&app).await, 1);
}

#[tokio::test(start_paused = true)]
async fn a_rule_that_becomes_a_shared_cap_and_a_quota_again_keeps_the_two_counts_apart() {
    let quota = || Rule::new("jobs", yearly(9), key::bearer_token());
    let layer = RateLimitLayer::from_rules([quota()]).unwrap();
    let (limits, app) = (layer.handle(), endless(layer));
    drop(hold(&app, "ann", 5).await);
    limits.replace_rules([shared(3)]).unwrap();
    let held = hold(&app, "ann", 9).await;
    limits.replace_rules([quota()]).unwrap();
    assert_eq!((held.len(), free(&app).await), (3, 4));
}

#[tokio::test]
async fn what_a_cap_cannot_do_is_refused_and_a_tier_of_the_wrong_kind_is_reported() {
    let cap = |cap| Rule::in_flight("jobs", cap, key::global());
    for (rule, why) in [
        (cap(InFlight::adaptive(1..=9).shared()), "cannot adapt"),
        (
            cap(InFlight::following(1..=9, || 1.0).shared()),
            "cannot adapt",
        ),
        (shared(9).fair_by(key::client_ip()), "divided fairly"),
        (shared(9).overload(Overload::allow()), "soft limit"),
        (shared(9).block_for(secs(1)), "second rule"),
    ] {
        let error = RateLimitLayer::from_rules([rule]).unwrap_err().to_string();
        assert!(error.contains(why), "{error}");
    }
    let rule = Rule::new("plan", yearly(2), key::global()).tier(|_| Some(Tier::in_flight(5)));
    let (logs, app) = (
        Logs::capture(),
        endless(RateLimitLayer::from_rules([rule]).unwrap()),
    );
    assert_eq!((free(&app).await, logs.count("A tier is ignored")), (2, 1));
}
