//! Costs that are known only after the response, alone and under fair shares.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use axum::{Router, extract::Path, routing::get};
use tokio::time::{Instant, sleep};
use tower_weir::{Headers, Overload, Priority, Quota, RateLimitLayer, Rule, key};

use crate::{
    common::{ALICE, layer, layer_on_tokio_time, per_user, scripted},
    support::{
        algorithms,
        http::{call, passes},
        logs::Logs,
        ms,
        remote::{Health, Remote},
        secs, yearly,
    },
};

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
            let rules = layer_on_tokio_time([requests, tokens(quota, estimate)]).headers(style);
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
        let (logs, app) = (
            Logs::capture(),
            model(layer_on_tokio_time([tokens(quota, 1_000)])),
        );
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
    /// The fraction of the whole limit that the light tenant asks for.
    asks: f64,
    is_remote: bool,
}

impl Trial {
    const MINUTES: u64 = 30;

    /// Returns the fraction of the light tenant's requests that were served, and the total cost that was
    /// served as a fraction of the limit.
    async fn run(self) -> (f64, f64) {
        let rule = tokens(Quota::per_minute(30_000), self.estimate)
            .fair_by(key::header("tenant").unwrap());
        let mut layer = layer_on_tokio_time([rule]);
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
        let app = model(layer_on_tokio_time([rule]));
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

#[tokio::test(start_paused = true)]
async fn the_cost_is_adjusted_once_the_response_is_known() {
    for quota in algorithms(Quota::per_minute(1_000)) {
        let layer = layer([per_user("tokens", quota)
            .cost(|_| 300)
            .adjust(|response, _| response.status.as_u16().into())]);
        let (handle, app) = (layer.handle(), scripted(layer));
        for (path, status, remaining) in [
            ("/200/0", 200, 800),
            ("/450/0", 450, 350),
            ("/599/0", 599, 0),
            ("/200/0", 429, 0),
        ] {
            assert_eq!(call(&app, path, ALICE).await.status, status, "{quota}");
            assert_eq!(
                handle.peek("tokens", "alice").await.unwrap().remaining(),
                remaining,
                "{quota}"
            );
        }
    }
}
