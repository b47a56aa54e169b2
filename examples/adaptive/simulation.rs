//! A simulated backend, on paused tokio time, that gets three times the load it can serve.
//!
//! Its capacity halves, and later recovers.

use std::{
    convert::Infallible,
    sync::{Arc, Mutex},
    time::Duration,
};

use http::{Request, Response};
use tokio::{
    sync::Semaphore,
    task::JoinSet,
    time::{Instant, sleep, sleep_until},
};
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::{InFlight, Overload, Priority, RateLimitLayer, Rule, key};

/// Work takes 50 to 150 ms, evenly spread.
const MEAN_WORK: Duration = Duration::from_millis(100);
const UNLOADED_P99: Duration = Duration::from_millis(149);

/// A response that takes longer than this is no use to its client.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Slowdown {
    FewerWorkers,
    SlowerWork,
}

/// Three phases: full capacity, half, and full again.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Scenario {
    pub(crate) workers: u32,
    pub(crate) slowdown: Slowdown,
    pub(crate) phase: Duration,
    pub(crate) seed: u64,
}

#[derive(Debug)]
pub(crate) struct Report {
    /// The responses that came in time, as a fraction of what the backend could have served.
    pub(crate) goodput: f64,
    pub(crate) critical_success: f64,
    /// The p99 of the latencies, after each is divided by the p99 that its phase would have with no load.
    pub(crate) p99_over_unloaded: f64,
}

impl Scenario {
    pub(crate) async fn run(self, limited: bool) -> Report {
        let start = Instant::now();
        let slowness = move || {
            let halved = (self.phase..2 * self.phase).contains(&start.elapsed());
            if halved && self.slowdown == Slowdown::SlowerWork {
                2
            } else {
                1
            }
        };
        let workers = Arc::new(Semaphore::new(self.workers as usize));
        if self.slowdown == Slowdown::FewerWorkers {
            tokio::spawn(self.take_half_away(workers.clone(), start));
        }
        let random = Arc::new(Mutex::new(fastrand::Rng::with_seed(self.seed)));
        let backend = service_fn(move |_: Request<()>| {
            let (workers, work) = (
                workers.clone(),
                MEAN_WORK.mul_f64(0.5 + random.lock().unwrap().f64()),
            );
            async move {
                let _worker = workers.acquire().await;
                sleep(work * slowness()).await;
                Ok::<_, Infallible>(Response::new(String::new()))
            }
        });

        let rule = Rule::in_flight("capacity", InFlight::adaptive(4..=1_000), key::global())
            .overload(Overload::shed())
            .priority(|req| req.extensions.get().copied().unwrap_or_default());
        let service = RateLimitLayer::from_rules(limited.then_some(rule))
            .unwrap()
            .layer(backend);

        let capacity = f64::from(self.workers) / MEAN_WORK.as_secs_f64();
        let mut random = fastrand::Rng::with_seed(!self.seed);
        let (mut requests, mut next) = (JoinSet::new(), Duration::ZERO);
        while next < 3 * self.phase {
            sleep_until(start + next).await;
            next += Duration::from_secs_f64(-(1.0 - random.f64()).ln() / (3.0 * capacity));
            let priority = match random.u8(..100) {
                ..5 => Priority::Critical,
                5..50 => Priority::Normal,
                _ => Priority::Low,
            };
            let call = service
                .clone()
                .oneshot(Request::builder().extension(priority).body(()).unwrap());
            requests.spawn(async move {
                let (sent, before) = (Instant::now(), slowness());
                let admitted = call.await.unwrap().status() == 200;
                (
                    priority,
                    admitted.then(|| sent.elapsed()),
                    UNLOADED_P99 * before.max(slowness()),
                )
            });
        }
        Report::new(
            &requests.join_all().await,
            2.5 * capacity * self.phase.as_secs_f64(),
        )
    }

    async fn take_half_away(self, workers: Arc<Semaphore>, start: Instant) {
        sleep_until(start + self.phase).await;
        let _gone = workers.acquire_many(self.workers / 2).await;
        sleep_until(start + 2 * self.phase).await;
    }
}

impl Report {
    fn new(requests: &[(Priority, Option<Duration>, Duration)], possible: f64) -> Self {
        let timely =
            |latency: &Option<Duration>| latency.is_some_and(|latency| latency <= PATIENCE);
        let critical: Vec<_> = requests
            .iter()
            .filter(|(priority, ..)| *priority == Priority::Critical)
            .collect();
        let mut ratios: Vec<f64> = requests
            .iter()
            .filter_map(|(_, latency, unloaded)| Some((*latency)?.div_duration_f64(*unloaded)))
            .collect();
        ratios.sort_by(f64::total_cmp);
        Self {
            goodput: requests
                .iter()
                .filter(|(_, latency, _)| timely(latency))
                .count() as f64
                / possible,
            critical_success: critical
                .iter()
                .filter(|(_, latency, _)| timely(latency))
                .count() as f64
                / critical.len() as f64,
            p99_over_unloaded: ratios[ratios.len() * 99 / 100],
        }
    }
}
