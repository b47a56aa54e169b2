//! Light and heavy tenants under one shared limit, on tokio's paused time.
#![allow(dead_code)]

use std::{
    convert::Infallible,
    sync::{Arc, Mutex},
    time::Duration,
};

use futures_util::FutureExt;
use http::{Request, Response, request::Parts};
use tokio::time::{Instant, sleep, sleep_until};
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::{Headers, Key, Priority, RateLimitLayer, Rule};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Arrivals {
    /// Evenly spaced, and all tenants in step.
    Regular,
    /// A Poisson process.
    Random,
    /// A second's worth at once, at a random moment of each second.
    Bursty,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Tenant {
    /// Requests a second.
    pub(crate) rate: f64,
    pub(crate) arrivals: Arrivals,
    pub(crate) weight: u32,
    pub(crate) cost: u64,
    pub(crate) priority: Priority,
    /// How long each request takes the service, on average.
    pub(crate) work: Duration,
    pub(crate) starts: Duration,
}

impl Tenant {
    pub(crate) fn new(rate: f64, arrivals: Arrivals) -> Self {
        Self {
            rate,
            arrivals,
            weight: 1,
            cost: 1,
            priority: Priority::Normal,
            work: Duration::ZERO,
            starts: Duration::ZERO,
        }
    }

    /// In seconds.
    fn times(&self, end: f64, random: &mut fastrand::Rng) -> Vec<f64> {
        let (start, mut times) = (self.starts.as_secs_f64(), Vec::new());
        let burst = self.rate.max(1.0);
        let mut at = start;
        while at < end {
            let (step, count, offset) = match self.arrivals {
                Arrivals::Regular => (1.0 / self.rate, 1, 0.0),
                Arrivals::Random => {
                    let gap = -(1.0 - random.f64()).ln() / self.rate;
                    (gap, 1, gap)
                }
                Arrivals::Bursty => {
                    let gap = burst.round() / self.rate;
                    (gap, burst.round() as usize, gap * random.f64())
                }
            };
            times.extend(std::iter::repeat_n(at + offset, count).filter(|&at| at < end));
            at += step;
        }
        times
    }
}

/// One tenant's results, for the requests that it sent after the warm-up.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Served {
    pub(crate) sent: u64,
    pub(crate) served: u64,
    pub(crate) longest_wait: Duration,
    pub(crate) work: Duration,
}

#[derive(Clone, Copy)]
struct Sender(u64, Tenant);

fn sender(request: &Parts) -> Sender {
    *(request.extensions.get()).expect("every request has a sender")
}

/// Makes `rule` fair among the simulated tenants.
pub(crate) fn fair(rule: Rule) -> Rule {
    rule.fair_by(|request| Some(Key::from(sender(request).0)))
        .weight(|request| sender(request).1.weight)
}

/// Runs for `seconds.end` seconds. The time before `seconds.start` is a warm-up, and is not counted.
pub(crate) async fn run(
    rule: Rule,
    tenants: &[Tenant],
    seconds: std::ops::Range<u64>,
) -> Vec<Served> {
    let rule = rule
        .cost(|request| sender(request).1.cost)
        .priority(|request| sender(request).1.priority);
    let layer = RateLimitLayer::from_rules([rule]).expect("the rule is valid");
    let service =
        layer
            .headers(Headers::None)
            .layer(service_fn(async |request: Request<Duration>| {
                let began = Instant::now();
                if !request.body().is_zero() {
                    sleep(*request.body()).await;
                }
                let mut response = Response::new(String::new());
                response.extensions_mut().insert(began);
                Ok::<_, Infallible>(response)
            }));

    let mut random = fastrand::Rng::with_seed(7);
    let mut schedule = Vec::new();
    for (index, tenant) in tenants.iter().enumerate() {
        let times = tenant.times(seconds.end as f64, &mut random);
        schedule.extend(times.into_iter().map(|at| ((at * 1e6) as u64, index)));
    }
    schedule.sort_unstable();

    let results = Arc::new(Mutex::new(vec![Served::default(); tenants.len()]));
    let (start, mut tasks) = (Instant::now(), Vec::new());
    for (at, index) in schedule {
        let due = start + Duration::from_millis(at / 1_000);
        if due > Instant::now() {
            sleep_until(due).await;
        }
        let mut request = Request::new(tenants[index].work.mul_f64(0.5 + random.f64()));
        (request.extensions_mut()).insert(Sender(index as u64, tenants[index]));
        let (response, results) = (service.clone().oneshot(request), results.clone());
        let is_counted = at >= seconds.start * 1_000_000;
        let mut exchange = Box::pin(async move {
            let Ok(response) = response.await;
            let result = &mut results.lock().expect("no task panics")[index];
            result.sent += u64::from(is_counted);
            if let Some(&began) = response
                .extensions()
                .get::<Instant>()
                .filter(|_| is_counted)
            {
                result.served += 1;
                result.longest_wait = result.longest_wait.max(began - due);
                result.work += began.elapsed();
            }
        });
        if exchange.as_mut().now_or_never().is_none() {
            tasks.push(tokio::spawn(exchange));
        }
    }
    for task in tasks {
        task.await.expect("no task panics");
    }
    results.lock().expect("no task panics").clone()
}

/// `count` tenants under a limit of `limit` requests a second. Every second one is light, and asks for half
/// of an equal share. Each heavy one asks for 2 to 100 times its share of the rest.
pub(crate) fn crowd(count: usize, limit: f64, light: Arrivals, heavy: Arrivals) -> Vec<Tenant> {
    let light_rate = limit / count as f64 / 2.0;
    let share = (limit - light_rate * (count / 2) as f64) / count.div_ceil(2) as f64;
    let tenant = |index: usize| match index % 2 {
        0 => Tenant::new(share * [100.0, 2.0, 10.0, 2.0, 5.0][index / 2 % 5], heavy),
        _ => Tenant::new(light_rate, light),
    };
    (0..count).map(tenant).collect()
}

/// How a [`crowd`] fared.
#[derive(Debug)]
pub(crate) struct Figures {
    /// The fraction of the light tenants' requests that was served.
    pub(crate) light_served: f64,
    pub(crate) light_wait: Duration,
    /// The gap between the heavy tenants that got most and least, as a fraction of the most.
    pub(crate) heavy_spread: f64,
    pub(crate) used: f64,
}

impl Figures {
    /// `possible` is how many requests the limit allows in the time that was counted.
    pub(crate) fn of(results: &[Served], possible: f64) -> Self {
        let light = || results.iter().skip(1).step_by(2);
        let heavy = || results.iter().step_by(2).map(|it| it.served as f64);
        let sum = |of: fn(&Served) -> u64| light().map(of).sum::<u64>() as f64;
        Self {
            light_served: sum(|it| it.served) / sum(|it| it.sent),
            light_wait: light().map(|it| it.longest_wait).max().unwrap_or_default(),
            heavy_spread: 1.0 - heavy().fold(f64::MAX, f64::min) / heavy().fold(0.0, f64::max),
            used: results.iter().map(|it| it.served as f64).sum::<f64>() / possible,
        }
    }
}
