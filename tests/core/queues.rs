//! Caps on requests in flight that make requests wait for a place.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use axum::{Router, extract::Request};
use futures_util::{FutureExt, future::join_all};
use http::request::Parts;
use tokio::{
    task::JoinHandle,
    time::{Instant, sleep},
};
use tower_weir::{InFlight, Key, Overload, Priority, Quota, RateLimitLayer, Rule, key};

use crate::{
    common::{delay, layer},
    support::{http::call, ms, secs, yearly},
    traffic::{send, timed},
};

/// Each request takes a second. `/high` has that priority.
#[derive(Clone)]
struct App {
    router: Router,
    /// The queries, in the order that they reached the handler.
    order: Arc<Mutex<String>>,
}

impl App {
    fn new(layer: RateLimitLayer) -> Self {
        let order = Arc::new(Mutex::new(String::new()));
        let log = order.clone();
        let handler = async move |request: Request| {
            *log.lock().unwrap() += request.uri().query().unwrap_or("");
            sleep(secs(1)).await;
        };
        let priority = |request: &Parts| match request.uri.path() {
            "/high" => Priority::High,
            _ => Priority::Normal,
        };
        let router = Router::new()
            .fallback(handler)
            .layer(layer.priority(priority));
        Self { router, order }
    }

    fn of(rules: impl IntoIterator<Item = Rule>) -> Self {
        Self::new(RateLimitLayer::from_rules(rules).unwrap())
    }

    /// Gives the status, and how long the answer took.
    async fn start(&self, target: &'static str) -> JoinHandle<(u16, Duration)> {
        let (router, sent) = (self.router.clone(), Instant::now());
        let task =
            tokio::spawn(async move { (call(&router, target, &[]).await.status, sent.elapsed()) });
        tokio::task::yield_now().await;
        task
    }

    /// The status of each request, and the whole seconds that it took.
    async fn send<const N: usize>(&self, targets: [&'static str; N]) -> Vec<(u16, u64)> {
        let mut tasks = Vec::new();
        for target in targets {
            tasks.push(self.start(target).await);
        }
        let answers = join_all(tasks).await.into_iter().map(Result::unwrap);
        answers
            .map(|(status, time)| (status, time.as_secs()))
            .collect()
    }
}

fn queue(max: u32, wait: Duration) -> Rule {
    Rule::in_flight("cap", InFlight::max(max), key::global()).overload(Overload::delay(wait))
}

#[tokio::test(start_paused = true)]
async fn waiters_go_by_priority_and_then_in_order() {
    let app = App::of([queue(1, secs(9))]);
    app.send(["/?a", "/?b", "/high?c", "/?d", "/high?e"]).await;
    assert_eq!(*app.order.lock().unwrap(), "acebd");
}

#[tokio::test(start_paused = true)]
async fn a_request_that_times_out_in_the_queue_is_charged_nothing() {
    let quota = Rule::new("quota", yearly(5), key::global());
    let app = App::of([quota, queue(1, ms(1_500))]);
    assert_eq!(
        app.send(["/"; 4]).await,
        [(200, 1), (200, 2), (429, 1), (429, 1)]
    );
    let next = call(&app.router, "/", &[]).await;
    assert_eq!(next.header("x-ratelimit-remaining"), "2");
}

#[tokio::test(start_paused = true)]
async fn one_that_waited_for_a_slot_and_then_times_out_in_the_queue_is_charged_nothing() {
    // The third request finds a free place, but gives it up to wait for its slot. By then no place is free.
    let layer = RateLimitLayer::from_rules([
        Rule::new("day", Quota::per_day(5).fixed_window(), key::global()),
        Rule::new("pace", Quota::per_second(10).burst(1), key::global())
            .overload(Overload::delay(secs(1))),
        queue(2, ms(500)),
    ])
    .unwrap();
    let (handle, app) = (layer.handle(), App::new(layer));
    assert_eq!(app.send(["/"; 3]).await, [(200, 1), (200, 1), (429, 0)]);
    assert_eq!(
        handle.usage("day", Key::global()).await.unwrap()[0].used(),
        2
    );
}

#[tokio::test(start_paused = true)]
async fn a_request_that_is_over_a_quota_does_not_queue_to_be_told_so() {
    let app = App::of([
        Rule::new("quota", yearly(1), key::global()),
        queue(1, secs(9)),
    ]);
    assert_eq!(app.send(["/"; 2]).await, [(200, 1), (429, 0)]);
}

#[tokio::test(start_paused = true)]
async fn a_waiter_that_leaves_strands_no_one() {
    let app = App::of([queue(1, secs(9))]);
    let first = app.start("/?a").await;
    let early = app.start("/?b").await;
    // This one is handed the place, and is dropped before it learns of that.
    let mut late = Box::pin(call(&app.router, "/?c", &[]));
    assert!(late.as_mut().now_or_never().is_none());
    let last = app.start("/?d").await;
    early.abort();
    first.await.unwrap();
    drop(late);
    assert_eq!(last.await.unwrap(), (200, secs(2)));
    assert_eq!(*app.order.lock().unwrap(), "ad");
    assert_eq!(app.send(["/"; 2]).await, [(200, 1), (200, 2)]);
}

#[tokio::test(start_paused = true)]
async fn the_cap_on_waiters_bounds_the_queue() {
    let layer = RateLimitLayer::from_rules([queue(1, secs(9))]).unwrap();
    let app = App::new(layer.max_waiters(4));
    for _ in 0..2 {
        assert_eq!(
            app.send(["/"; 4]).await,
            [(200, 1), (200, 2), (200, 3), (429, 0)]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_delay_on_the_layer_does_not_reach_a_cap() {
    let cap = Rule::in_flight("cap", InFlight::max(1), key::global());
    let layer = RateLimitLayer::from_rules([cap]).unwrap();
    let app = App::new(layer.overload(Overload::delay(secs(9))));
    assert_eq!(app.send(["/"; 2]).await, [(200, 1), (429, 0)]);
}

#[tokio::test(start_paused = true)]
async fn time_in_the_queue_does_not_shrink_an_adaptive_cap() {
    let cap = Rule::in_flight("cap", InFlight::adaptive(2..=64), key::global());
    let app = App::of([cap.overload(Overload::delay(secs(600)))]);
    let start = Instant::now();
    let answers = app.send(["/"; 3_000]).await;
    assert!(answers.iter().all(|&(status, _)| status == 200));
    // The service never slows, so the cap should grow to 64. That takes 47 seconds.
    assert!(start.elapsed() < secs(75), "{:?}", start.elapsed());
}

#[tokio::test(flavor = "multi_thread")]
async fn no_place_is_lost_or_doubled_when_waiters_race_to_leave() {
    use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
    struct Running(Arc<AtomicU32>);
    impl Drop for Running {
        fn drop(&mut self) {
            self.0.fetch_sub(1, SeqCst);
        }
    }
    let (running, most) = (Arc::new(AtomicU32::new(0)), Arc::new(AtomicU32::new(0)));
    let counters = (running.clone(), most.clone());
    let handler = async move || {
        counters
            .1
            .fetch_max(counters.0.fetch_add(1, SeqCst) + 1, SeqCst);
        let _running = Running(counters.0.clone());
        sleep(ms(1)).await;
    };
    let layer = RateLimitLayer::from_rules([queue(3, ms(5)).fair_by(key::path())]).unwrap();
    let router = Router::new().fallback(handler).layer(layer);
    let client = |seed: u64| {
        let (router, mut random) = (router.clone(), fastrand::Rng::with_seed(seed));
        tokio::spawn(async move {
            for _ in 0..100 {
                let target = format!("/{}", random.u8(..4));
                let _ =
                    tokio::time::timeout(ms(random.u64(..6)), call(&router, &target, &[])).await;
            }
        })
    };
    join_all((0..16).map(client)).await;
    assert_eq!(most.load(SeqCst), 3);
    let free = join_all((0..3).map(|_| {
        tower::ServiceExt::oneshot(router.clone(), Request::new(axum::body::Body::empty()))
    }));
    let responses: Vec<Result<axum::response::Response, _>> = free.await;
    assert!(
        responses
            .iter()
            .all(|it| it.as_ref().unwrap().status() == 200)
    );
}

#[tokio::test(start_paused = true)]
async fn a_reload_of_a_cap_reaches_those_who_wait_for_it() {
    for (before, after, expected) in [(1, 10, [0, 1, 1, 1]), (2, 1, [0, 0, 4, 8])] {
        let cap =
            |max| Rule::in_flight("cap", InFlight::max(max), key::global()).overload(delay(9));
        let layer = layer([cap(before)]);
        let (handle, (app, arrivals)) = (layer.handle(), timed(layer));
        let reload = async {
            sleep(secs(1)).await;
            handle.replace_rules([cap(after)]).unwrap();
        };
        tokio::join!(send(&app, [(ms(0), "/4000"); 4]), reload);
        assert_eq!(*arrivals.lock().unwrap(), expected.map(secs));
    }
}
