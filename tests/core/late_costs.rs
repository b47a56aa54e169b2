//! Costs that are known late: in headers, beside fair shares, and under soft limits.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use axum::{Extension, Router, extract::Path, routing::get};
use tokio::time::{Instant, sleep};
use tower_weir::{
    Clock, Headers, InFlight, MemoryStore, OnFailure, Overload, Priority, Quota, RateLimitLayer,
    Receipt, Rule, Tier, key,
};

use crate::support::{
    algorithms,
    http::{app, call, passes},
    logs::Logs,
    ms,
    remote::{Health, Remote},
    secs, yearly,
};

crate::budget_tests!(
    #[tokio::test]
    |layer| layer
);

fn layer(rules: impl IntoIterator<Item = Rule>) -> RateLimitLayer {
    let memory = MemoryStore::builder().max_keys(1_000).clock(Clock::tokio());
    (RateLimitLayer::from_rules(rules).unwrap()).store("test", memory.build().unwrap())
}

fn tokens(quota: Quota, estimate: u64) -> Rule {
    Rule::new("tokens", quota, key::global())
        .cost(move |_| estimate)
        .adjust(|head, _| head.headers["cost"].to_str().unwrap().parse().unwrap())
}

/// Answers `/COST/MILLIS` with that cost, after that long.
fn model(layer: RateLimitLayer) -> Router {
    let answer = async |Path((cost, millis)): Path<(u64, u64)>| {
        sleep(ms(millis)).await;
        [("cost", cost.to_string())]
    };
    Router::new()
        .route("/{cost}/{millis}", get(answer))
        .layer(layer)
}

#[tokio::test(start_paused = true)]
async fn a_response_shows_what_is_left_after_its_own_true_cost() {
    let styles = [
        (Headers::XRateLimit, "x-ratelimit-remaining", "400"),
        (Headers::XRateLimitUnix, "x-ratelimit-remaining", "400"),
        (Headers::IetfDraft11, "ratelimit", "\"tokens\";r=400;"),
        (Headers::IetfDraft12, "ratelimit", "\"tokens\";a=400;"),
    ];
    for (style, header, expected) in styles {
        for (quota, estimate) in algorithms(yearly(1_000))
            .into_iter()
            .zip([1, 900].repeat(4))
        {
            let requests = Rule::new("requests", yearly(500), key::global());
            let rules = layer([requests, tokens(quota, estimate)]).headers(style);
            let reply = call(
                &model(rules.store("test", Remote::new(Health::Up))),
                "/600/0",
                &[],
            )
            .await;
            assert!(
                reply.header(header).contains(expected),
                "{quota}: {reply:?}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_window_or_log_that_late_costs_overrun_warns_once_and_a_bucket_does_not() {
    let quota = Quota::per_minute(30_000);
    for (quota, warnings) in [
        (quota.fixed_window(), 1),
        (quota.sliding_log(), 1),
        (quota, 0),
    ] {
        let (logs, app) = (Logs::capture(), model(layer([tokens(quota, 1_000)])));
        for _ in 0..300 {
            let app = app.clone();
            tokio::spawn(async move { call(&app, "/4000/10000", &[]).await });
            sleep(ms(500)).await;
        }
        assert_eq!(logs.count("Use a bucket"), warnings, "{quota}");
    }
}

/// One run of a busy tenant and a light one, on a bucket of 30,000 a minute.
#[derive(Clone, Copy, Debug)]
struct Trial {
    estimate: u64,
    cost: u64,
    takes: u64,
    /// The light tenant's part of the whole limit.
    asks: f64,
    is_remote: bool,
}

impl Trial {
    const MINUTES: u64 = 30;

    /// The part of the light tenant's requests that were served, and all that was served over the limit.
    async fn run(self) -> (f64, f64) {
        let rule = tokens(Quota::per_minute(30_000), self.estimate)
            .fair_by(key::header("tenant").unwrap());
        let mut layer = layer([rule]);
        if self.is_remote {
            layer = layer.store("test", Remote::new(Health::Up));
        }
        let (app, start) = (model(layer), Instant::now());
        let served = Arc::new(Mutex::new(Vec::new()));
        let tenant = async |name: &'static str, seed, gap: f64, first| {
            let mut random = fastrand::Rng::with_seed(seed);
            sleep(first).await;
            while start.elapsed() < secs(60 * Self::MINUTES) {
                let cost = random.u64(self.cost / 2..=self.cost * 3 / 2);
                let (app, served, target) = (
                    app.clone(),
                    served.clone(),
                    format!("/{cost}/{}", self.takes),
                );
                tokio::spawn(async move {
                    let passed = call(&app, &target, &[("tenant", name)]).await.status == 200;
                    served
                        .lock()
                        .unwrap()
                        .push((name, if passed { cost } else { 0 }));
                });
                sleep(Duration::from_secs_f64(gap * (0.5 + random.f64()))).await;
            }
        };
        let gap = self.cost as f64 / (500.0 * self.asks);
        let busy_gap = 0.5;
        tokio::join!(
            tenant("busy", 1, busy_gap, ms(0)),
            tenant("light", 2, gap, ms(2 * self.takes + 100))
        );
        let served = served.lock().unwrap();
        let light: Vec<_> = served.iter().filter(|it| it.0 == "light").collect();
        let total: u64 = served.iter().map(|it| it.1).sum();
        (
            light.iter().filter(|it| it.1 > 0).count() as f64 / light.len() as f64,
            total as f64 / (30_000 * (Self::MINUTES + 1)) as f64,
        )
    }
}

#[tokio::test(start_paused = true)]
async fn a_tenant_under_its_share_is_served_however_wrong_the_estimates_are() {
    let costs = [(20, 2_000), (100, 2_000), (2_000, 2_000), (5_000, 500)];
    let mut failures = Vec::new();
    for (estimate, cost) in costs {
        for (takes, asks, is_remote) in [
            (0, 0.1, false),
            (0, 0.4, true),
            (2_000, 0.4, false),
            (10_000, 0.1, true),
            (10_000, 0.4, false),
        ] {
            let trial = Trial {
                estimate,
                cost,
                takes,
                asks,
                is_remote,
            };
            let (light, total) = trial.run().await;
            if light < 0.95 || !(0.8..1.05).contains(&total) {
                failures.push((trial, light, total));
            }
        }
    }
    assert!(failures.is_empty(), "{failures:?}");
}

#[tokio::test(start_paused = true)]
async fn a_soft_limit_never_hides_a_real_one() {
    let soft = || Rule::new("soft", yearly(2), key::global()).overload(Overload::allow());
    let real = || Rule::new("real", yearly(5), key::global());
    let apps = [
        app(layer([soft(), real()])),
        app(layer([soft()])).layer(layer([real()])),
        app(layer([real()])).layer(layer([soft()])),
    ];
    for app in apps {
        for (status, remaining) in [
            (200, "4"),
            (200, "3"),
            (200, "2"),
            (200, "1"),
            (200, "0"),
            (429, "0"),
        ] {
            let reply = call(&app, "/", &[]).await;
            let seen = (
                reply.status,
                reply.header("x-ratelimit-limit"),
                reply.header("x-ratelimit-remaining"),
            );
            assert_eq!(seen, (status, "5".into(), remaining.into()));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_soft_limit_refuses_nothing_even_when_the_store_fails_closed() {
    let soft = layer([Rule::new("soft", yearly(2), key::global())]).overload(Overload::allow());
    let closed = soft
        .store("test", Remote::new(Health::Down))
        .on_failure(OnFailure::closed());
    assert_eq!(passes(&app(closed), 9, "/", &[]).await, 9);
}

#[test]
fn a_soft_log_stays_small_and_nearly_exact() {
    let clock = tower_weir::ManualClock::new();
    let limiter = tower_weir::Limiter::with_clock(Quota::per_hour(10).sliding_log(), clock.clone());
    let memory = allocation_counter::measure(|| {
        for _ in 0..100_000 {
            clock.advance(ms(100));
            assert!(
                limiter
                    .decide("key", 1, Overload::allow(), Priority::Normal)
                    .is_allowed()
            );
        }
    });
    assert!(memory.bytes_max < 200_000, "{memory:?}");
    clock.advance(secs(3_605));
    assert_eq!(limiter.check_n("key", 0).remaining(), 10);
}

#[tokio::test(start_paused = true)]
async fn a_debt_that_was_made_alone_holds_up_only_its_tenant() {
    for overload in [Overload::reject(), Overload::shed()] {
        let rule = tokens(Quota::per_minute(30_000), 20).fair_by(key::header("tenant").unwrap());
        let is_busy = |head: &http::request::Parts| head.headers["tenant"] == "busy";
        let rule = (rule.overload(overload)).priority(move |head| {
            if is_busy(head) {
                Priority::Normal
            } else {
                Priority::High
            }
        });
        let app = model(layer([rule]));
        let burst = (0..1_000).map(|_| call(&app, "/2000/1000", &[("tenant", "busy")]));
        futures_util::future::join_all(burst).await;
        let mut passed = [0; 2];
        for _ in 0..100 {
            sleep(secs(20)).await;
            for (tenant, passed) in ["busy", "light"].into_iter().zip(&mut passed) {
                *passed += passes(&app, 1, "/2000/0", &[("tenant", tenant)]).await;
            }
        }
        assert_eq!(passed, [0, 100], "{overload:?}");
    }
}

#[test]
fn what_cannot_be_soft_or_large_is_refused_with_the_reason() {
    let rule = |quota| Rule::new("rule", quota, key::global());
    let large = yearly(0).fixed_window().with_count(1 << 32).unwrap();
    for (rule, why) in [
        (
            rule(yearly(9))
                .block_for(secs(9))
                .overload(Overload::allow()),
            "refuses nothing",
        ),
        (
            Rule::in_flight("cap", InFlight::max(9), key::global()).overload(Overload::allow()),
            "refuses nothing",
        ),
        (rule(large.burst(9)), "needs a fixed window"),
        (rule(large.sliding_log()), "needs a fixed window"),
    ] {
        let error = RateLimitLayer::from_rules([rule]).unwrap_err().to_string();
        assert!(error.contains(why), "{error}");
    }
    assert!(Tier::new([large.sliding_window()]).is_err() && yearly(1).with_count(5).is_err());
    assert!(large.with_count(1_000_000_000_000_001).is_err());
    assert_eq!((large.count(), large.capacity()), (u32::MAX, 1 << 32));
}

#[tokio::test(start_paused = true)]
async fn a_handler_reads_its_usage_with_no_call_to_the_store() {
    let (store, plan) = (Remote::new(Health::Up), yearly(1_000).fixed_window());
    let rule = Rule::new("plan", Quota::per_second(900), key::global())
        .quota(plan)
        .cost(|_| 400);
    let other = Rule::new("other", plan, key::global()).path("/other");
    let layer = layer([rule, other])
        .store("test", store.clone())
        .expose_receipt();
    let notice = async |Extension(receipt): Extension<Receipt>| {
        assert!(receipt.usage("other").unwrap().is_empty() && receipt.usage("typo").is_err());
        let usage = receipt.usage("plan").unwrap();
        format!(
            "{} of {}, {}",
            usage[0].used(),
            usage[0].limit(),
            usage[1].limit()
        )
    };
    let app = Router::new().fallback(notice).layer(layer);
    for expected in ["400 of 1000, 900", "800 of 1000, 900"] {
        assert_eq!(call(&app, "/", &[]).await.text(), expected);
    }
    assert_eq!(store.calls(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_refusal_tells_a_used_up_plan_from_a_burst() {
    let plan = yearly(3);
    let rule = Rule::new("api", plan, key::global()).quota(Quota::per_second(2));
    let app = app(layer([rule]).on_refusal(move |_, refusal, mut response| {
        if refusal.quota() == Some(plan) {
            *response.status_mut() = http::StatusCode::PAYMENT_REQUIRED;
        }
        response
    }));
    for (pause, status) in [(0, 200), (0, 200), (0, 429), (1, 200), (0, 402)] {
        sleep(secs(pause)).await;
        assert_eq!(call(&app, "/", &[]).await.status, status);
    }
}
