//! Features that meet in one request, on paused time.

use std::{
    sync::{Arc, Mutex},
    task::Poll,
    time::Duration,
};

use axum::{Router, extract::Request};
use futures_util::{FutureExt, future::join_all};
use http::request::Parts;
use tokio::time::{Instant, sleep, sleep_until};
use tower::{Layer, Service, ServiceExt};
use tower_weir::{
    Clock, InFlight, Key, MemoryStore, Overload, Priority, Quota, RateLimitLayer, Rule, key,
    store::{Answer, Charge, Store},
};

use crate::support::{
    algorithms,
    http::{app, call, passes, request},
    ms,
    remote::{Health, Remote},
    secs, yearly,
};

crate::together_tests!(
    #[tokio::test(start_paused = true)]
    |layer| layer
);

fn user() -> impl Fn(&Parts) -> Option<Key> + Send + Sync {
    key::query("user").unwrap()
}

fn delay(seconds: u64) -> Overload {
    Overload::delay(secs(seconds))
}

fn layer(rules: impl IntoIterator<Item = Rule>) -> RateLimitLayer {
    RateLimitLayer::from_rules(rules).unwrap()
}

/// When each request reached the handler, which then takes as many milliseconds as its path says.
type Arrivals = Arc<Mutex<Vec<Duration>>>;

fn timed(layer: RateLimitLayer) -> (Router, Arrivals) {
    let (start, arrivals) = (Instant::now(), Arrivals::default());
    let log = arrivals.clone();
    let handler = async move |request: Request| {
        log.lock().unwrap().push(start.elapsed());
        sleep(ms(request.uri().path()[1..].parse().unwrap_or(0))).await;
    };
    (Router::new().fallback(handler).layer(layer), arrivals)
}

/// Sends each target at its time, and gives its status and how long it took.
async fn send<T: AsRef<str>>(
    app: &Router,
    plan: impl IntoIterator<Item = (Duration, T)>,
) -> Vec<(u16, Duration)> {
    let start = Instant::now();
    let one = |(at, target): (Duration, T)| {
        let (app, target) = (app.clone(), target.as_ref().to_owned());
        tokio::spawn(async move {
            sleep_until(start + at).await;
            (call(&app, &target, &[]).await.status, start.elapsed() - at)
        })
    };
    join_all(plan.into_iter().map(one))
        .await
        .into_iter()
        .map(Result::unwrap)
        .collect()
}

fn served(results: &[(u16, Duration)]) -> usize {
    results.iter().filter(|it| it.0 == 200).count()
}

/// The most of `times` that lie within any `span`.
fn most_within(times: &[Duration], span: Duration) -> usize {
    let from = |start: &Duration| {
        times
            .iter()
            .filter(|it| (*start..*start + span).contains(it))
            .count()
    };
    times.iter().map(from).max().unwrap()
}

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
async fn a_tenant_is_told_how_many_more_of_its_requests_would_pass() {
    for (earlier, own) in [(0, 0), (1, 0), (1, 20), (30, 5), (60, 0)] {
        let fair = Rule::new("api", Quota::per_minute(100), key::global()).fair_by(user());
        let app = app(layer([fair]));
        passes(&app, earlier, "/?user=a", &[]).await;
        passes(&app, own, "/?user=b", &[]).await;
        let told = call(&app, "/?user=b", &[])
            .await
            .header("x-ratelimit-remaining");
        assert_eq!(
            told,
            passes(&app, 200, "/?user=b", &[]).await.to_string(),
            "{earlier}, {own}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_shaper_says_how_many_more_it_would_let_wait() {
    let shaper = Rule::new(
        "api",
        Quota::per_second(10).leaky_bucket(100),
        key::global(),
    );
    let app = app(layer([shaper.overload(delay(2))]));
    let replies = join_all((0..22).map(|_| call(&app, "/", &[]))).await;
    let read = |at: usize| {
        (
            replies[at].status,
            replies[at].header("x-ratelimit-remaining"),
        )
    };
    assert_eq!([read(0), read(21)], [(200, "20".into()), (429, "0".into())]);
    assert_eq!(replies[20].status, 200);
}

#[tokio::test(start_paused = true)]
async fn a_low_priority_is_not_promised_the_reserve() {
    let rule = Rule::new("api", Quota::per_minute(100), key::global()).overload(Overload::shed());
    let app = app(layer([rule.priority(|_| Priority::Low)]));
    assert_eq!(
        call(&app, "/", &[]).await.header("x-ratelimit-remaining"),
        "49"
    );
    assert_eq!(passes(&app, 100, "/", &[]).await, 49);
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
async fn one_that_found_no_seat_on_a_remote_store_passes_at_retry_after() {
    for (seats, served) in [(1, 2), (4, 3), (10, 6)] {
        retry_after_no_seat(seats, served).await;
    }
}

async fn retry_after_no_seat(seats: usize, served: usize) {
    let pace = Rule::new("pace", Quota::per_second(1), key::global()).overload(delay(60));
    let app = app(layer([pace])
        .store("test", Remote::new(Health::Up))
        .max_waiters(seats));
    let client = async |obeys: bool| {
        let reply = call(&app, "/", &[]).await;
        if !obeys {
            return reply.status;
        }
        sleep(secs(reply.header("retry-after").parse().unwrap())).await;
        let sent = Instant::now();
        assert_eq!(call(&app, "/", &[]).await.status, 200);
        assert!(sent.elapsed() < ms(10));
        reply.status
    };
    let statuses = join_all((0..20).map(|n| client(n == 10))).await;
    assert_eq!(
        statuses.iter().filter(|&&status| status == 200).count(),
        served
    );
}

#[tokio::test(start_paused = true)]
async fn a_request_that_leaves_before_the_store_answers_is_charged_nothing() {
    for quota in algorithms(yearly(5)) {
        let layer =
            layer([Rule::new("plan", quota, key::global())]).store("test", Remote::new(Health::Up));
        let (handle, app) = (layer.handle(), app(layer));
        call(&app, "/", &[]).await;
        assert!(call(&app, "/", &[]).now_or_never().is_none());
        sleep(ms(10)).await;
        assert_eq!(
            handle.usage("plan", Key::global()).await.unwrap()[0].used(),
            1,
            "{quota}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_that_leaves_before_the_service_is_ready_is_charged_nothing() {
    #[derive(Clone)]
    struct NeverReady;
    impl Service<Request> for NeverReady {
        type Response = http::Response<()>;
        type Error = ();
        type Future = std::future::Pending<Result<Self::Response, ()>>;

        fn poll_ready(&mut self, _: &mut std::task::Context<'_>) -> Poll<Result<(), ()>> {
            Poll::Pending
        }

        fn call(&mut self, _: Request) -> Self::Future {
            std::future::pending()
        }
    }
    let layer = layer([Rule::new("plan", yearly(5).fixed_window(), key::global())]);
    let used = async || layer.handle().usage("plan", Key::global()).await.unwrap()[0].used();
    let mut waiting = Box::pin(layer.layer(NeverReady).oneshot(request("/", &[])));
    assert!(waiting.as_mut().now_or_never().is_none());
    assert_eq!(used().await, 1);
    drop(waiting);
    assert_eq!(used().await, 0);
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

#[tokio::test(start_paused = true)]
async fn quick_health_checks_do_not_starve_slower_requests_under_an_adaptive_cap() {
    for (checks, each) in [(110, 0), (110, 1), (120, 5), (200, 40), (1_000, 100)] {
        let (app, _) = timed(layer([Rule::in_flight(
            "cap",
            InFlight::adaptive(2..=200),
            key::global(),
        )]));
        assert_eq!(passes(&app, checks, &format!("/{each}"), &[]).await, checks);
        let results = send(&app, (0..40 * 60).map(|n| (ms(25 * n), "/250"))).await;
        let (early, late) = results.split_at(40 * 15);
        assert!(
            served(early) >= 450 && served(late) == late.len(),
            "checks of {each} ms: {}, {}",
            served(early),
            served(late)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_server_that_sees_only_a_heavy_tenant_leaves_room_for_light_ones_on_others() {
    for (other, light, starts) in [(3, 7, 0), (0, 0, 0), (7, 3, 0), (5, 1, 0), (3, 7, 20)] {
        light_tenant_on_one_of_two_servers(other, light + 1_000 * starts).await;
    }
}

/// The arguments are the milliseconds at which the second server's traffic and the light tenant's begin.
async fn light_tenant_on_one_of_two_servers(other: u64, light: u64) {
    let store = Remote::new(Health::Up);
    let [first, second] = [(); 2].map(|()| {
        let fair = Rule::new("api", Quota::per_second(20), key::global()).fair_by(user());
        app(layer([fair]).store("test", store.clone()))
    });
    let tenant = |rate: u32, offset, name| {
        let times = (0..).map(move |n| ms(offset) + secs(1) * n / rate);
        times
            .take_while(|&at| at < secs(30))
            .map(move |at| (at, name))
    };
    let (here, there, light) = tokio::join!(
        send(&first, tenant(100, 0, "/?user=heavy")),
        send(&second, tenant(100, other, "/?user=heavy")),
        send(&first, tenant(5, light, "/?user=light")),
    );
    let all = served(&here) + served(&there) + served(&light);
    assert!(
        100 * served(&light) >= 95 * light.len() && (580..=620).contains(&all),
        "{} of {all}",
        served(&light)
    );
}

#[tokio::test(start_paused = true)]
async fn a_charge_that_is_made_again_waits_for_its_own_refund() {
    /// Does nothing until it is awaited.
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
async fn a_shaper_refuses_the_largest_cost() {
    let shaper = Rule::new("api", Quota::per_second(10).leaky_bucket(9), key::global());
    let app = app(layer([shaper.overload(delay(1)).cost(|_| u64::MAX)]));
    assert_eq!(call(&app, "/", &[]).await.status, 429);
}
