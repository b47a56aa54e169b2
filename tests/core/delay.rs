//! Waiting for a slot, on paused tokio time.

use std::time::Duration;

use axum::{Router, body::Body, routing::post};
use bytes::Bytes;
use futures_util::{FutureExt, future::join_all};
use http::Request;
use tokio::time::{Instant, sleep};
use tower_weir::{Limiter, ManualClock, Overload, Quota, RateLimitLayer, Rule, key};

use crate::{
    common::{delay, layer},
    support::{
        algorithms,
        http::{Reply, Server, app, call, client},
        ms,
        remote::{Health, Remote},
        secs,
    },
};

fn by_user() -> impl Fn(&http::request::Parts) -> Option<tower_weir::Key> + Send + Sync {
    key::header("user").unwrap()
}

/// Sends one request for each user at once. Returns each one's status and when it came.
async fn burst(app: &Router, users: &[&str]) -> Vec<(u16, Duration)> {
    let start = Instant::now();
    join_all(users.iter().map(async |user| {
        (
            call(app, "/", &[("user", user)]).await.status,
            start.elapsed(),
        )
    }))
    .await
}

#[tokio::test(start_paused = true)]
async fn every_algorithm_delays_in_order_and_refuses_at_once_beyond_max_wait() {
    for quota in algorithms(Quota::per_second(2)) {
        let app = app(RateLimitLayer::new(quota, by_user()).overload(Overload::delay(ms(1_600))));
        let results = burst(&app, &["a"; 10]).await;
        let (served, refused) =
            results.split_at(results.partition_point(|&(status, _)| status == 200));
        assert!(
            served.is_sorted() && served.len() > 2,
            "{quota}: {results:?}"
        );
        assert!(
            (ms(1_000)..=ms(1_600)).contains(&served.last().unwrap().1),
            "{quota}: {results:?}"
        );
        assert!(
            !refused.is_empty() && refused.iter().all(|&result| result == (429, ms(0))),
            "{quota}: {results:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_shaper_spaces_requests_holds_n_and_earns_no_burst() {
    let app = app(
        RateLimitLayer::new(Quota::per_second(10).leaky_bucket(3), by_user())
            .overload(Overload::delay(secs(60))),
    );
    for _ in 0..2 {
        let expected = [
            (200, ms(0)),
            (200, ms(100)),
            (200, ms(200)),
            (200, ms(300)),
            (429, ms(0)),
        ];
        assert_eq!(burst(&app, &["a"; 5]).await, expected);
        tokio::time::sleep(secs(3_600)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn all_limits_on_a_key_hold_at_the_times_of_release() {
    let (fast, slow) = (
        Quota::per_second(2).sliding_log(),
        Quota::new(6, secs(10)).unwrap().sliding_log(),
    );
    let rule = Rule::new("api", fast, by_user())
        .quota(slow)
        .overload(Overload::delay(secs(600)));
    let results = burst(
        &app(RateLimitLayer::from_rules([rule]).unwrap()),
        &["a"; 20],
    )
    .await;
    let times: Vec<_> = results.iter().map(|&(_, at)| at.as_secs()).collect();
    assert_eq!(
        times,
        [
            0, 0, 1, 1, 2, 2, 10, 10, 11, 11, 12, 12, 20, 20, 21, 21, 22, 22, 30, 30
        ]
    );
}

#[tokio::test(start_paused = true)]
async fn a_rejecting_rule_with_room_lets_a_delaying_rule_on_the_same_key_queue() {
    for daily in algorithms(Quota::per_day(4)) {
        let paced =
            Rule::new("pace", Quota::per_second(1), by_user()).overload(Overload::delay(secs(60)));
        let app =
            app(RateLimitLayer::from_rules([paced, Rule::new("daily", daily, by_user())]).unwrap());
        let expected = [
            (200, secs(0)),
            (200, secs(1)),
            (200, secs(2)),
            (200, secs(3)),
            (429, secs(0)),
        ];
        assert_eq!(burst(&app, &["a"; 5]).await, expected, "{daily}");
    }
}

#[tokio::test(start_paused = true)]
async fn one_keys_wait_does_not_push_a_shared_limit_into_the_future() {
    for shared in algorithms(Quota::per_second(100)) {
        let rules = [
            Rule::new("user", Quota::per_minute(1), by_user()),
            Rule::new("all", shared, key::global()),
        ];
        let app = app(RateLimitLayer::from_rules(rules)
            .unwrap()
            .overload(Overload::delay(secs(600))));
        let results = burst(&app, &["a", "a", "a", "b"]).await;
        assert_eq!(results[2], (200, secs(120)));
        assert!(
            results[3].0 == 200 && results[3].1 <= ms(30),
            "{shared}: {results:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn one_key_cannot_use_up_the_cap_on_waiters() {
    let layer = RateLimitLayer::new(Quota::per_second(1), by_user())
        .overload(Overload::delay(secs(600)))
        .max_waiters(8);
    let app = app(layer);
    let results = burst(&app, &[["a"; 20].as_slice(), &["b", "b"]].concat()).await;
    assert_eq!(
        results[..20]
            .iter()
            .filter(|&&(status, _)| status == 200)
            .count(),
        1 + 4
    );
    assert_eq!(results[20..], [(200, secs(0)), (200, secs(1))]);
    assert_eq!(
        burst(&app, &["a"]).await,
        [(200, secs(1))],
        "those turned away were not charged"
    );
}

#[tokio::test(start_paused = true)]
async fn a_dropped_waiter_gives_its_slot_back() {
    for quota in algorithms(Quota::per_second(1)) {
        let app = app(RateLimitLayer::new(quota, by_user()).overload(Overload::delay(ms(1_500))));
        burst(&app, &["a"]).await;
        for _ in 0..5 {
            assert!(
                call(&app, "/", &[("user", "a")]).now_or_never().is_none(),
                "{quota}"
            );
        }
        assert_eq!(burst(&app, &["a"]).await[0].0, 200, "{quota}");
    }
}

#[tokio::test(start_paused = true)]
async fn waiters_dropped_in_any_order_all_give_back_but_never_share_a_slot() {
    let limiter = Limiter::new(Quota::per_second(1));
    let _ = limiter.check("a");
    let wait = || {
        let mut waiter = Box::pin(limiter.acquire("a", 1, secs(60)));
        assert!(waiter.as_mut().now_or_never().is_none());
        waiter
    };
    let [first, second, third] = [wait(), wait(), wait()];
    drop((first, second));
    assert_eq!(
        limiter.check("a").retry_after(),
        Some(secs(4)),
        "the third still holds its slot"
    );
    drop(third);
    assert_eq!(limiter.check("a").retry_after(), Some(secs(1)));
}

#[tokio::test]
async fn a_manual_clock_releases_waiters() {
    let clock = ManualClock::new();
    let app = app(RateLimitLayer::new(Quota::per_hour(1), key::global())
        .overload(Overload::delay(secs(7_200)))
        .clock(clock.clone()));
    call(&app, "/", &[]).await;
    let mut waiter = Box::pin(call(&app, "/", &[]));
    assert!(waiter.as_mut().now_or_never().is_none());
    clock.advance(secs(3_599));
    assert!(waiter.as_mut().now_or_never().is_none());
    clock.advance(secs(1));
    assert_eq!(waiter.await.status, 200);
}

#[tokio::test]
async fn a_delayed_post_arrives_whole_over_http1_and_http2() {
    let body: Bytes = (0..1 << 20).map(|index: u32| (index % 251) as u8).collect();
    for http2 in [false, true] {
        let layer = RateLimitLayer::new(Quota::per_second(5).burst(1), key::global())
            .overload(Overload::delay(secs(5)));
        let server = Server::start(
            Router::new()
                .route("/", post(async |body: Bytes| body))
                .layer(layer),
        );
        let client = client(http2);
        let echo = async |_| {
            let request = Request::post(server.url("/"))
                .body(Body::from(body.clone()))
                .unwrap();
            Reply::read(client.request(request).await.unwrap()).await
        };
        assert!(
            join_all((0..3).map(echo))
                .await
                .iter()
                .all(|reply| reply.status == 200 && reply.body == body)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_wait_on_one_route_does_not_hold_up_the_same_key_on_others() {
    for everywhere in algorithms(Quota::per_second(1_000)) {
        let export = Rule::new("export", Quota::per_minute(1), key::global())
            .path("/export")
            .overload(Overload::delay(secs(600)));
        let app =
            app(
                RateLimitLayer::from_rules([export, Rule::new("all", everywhere, key::global())])
                    .unwrap(),
            );
        let replies =
            join_all(["/export", "/export", "/home"].map(|path| call(&app, path, &[]))).await;
        assert!(
            replies.iter().all(|reply| reply.status == 200),
            "{everywhere}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_long_queue_that_is_dropped_leaves_no_wait_behind() {
    for quota in algorithms(Quota::per_second(2)) {
        let limiter = Limiter::new(quota);
        let _ = limiter.check_n("a", 2);
        let mut waiters: Vec<_> = (0..20)
            .map(|_| Box::pin(limiter.acquire("a", 1, secs(60))))
            .collect();
        waiters.retain_mut(|waiter| waiter.as_mut().now_or_never().is_none());
        drop(waiters);
        assert!(
            limiter
                .check("a")
                .retry_after()
                .is_some_and(|wait| wait <= ms(1_100)),
            "{quota}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_refund_does_not_hand_out_booked_slots_again() {
    let rule = Rule::new(
        "pace",
        Quota::per_second(1).leaky_bucket(100),
        key::global(),
    )
    .overload(Overload::delay(secs(60)))
    .cost(|req| if req.uri == "/estimate" { 5 } else { 1 })
    .adjust(|_, _| 1);
    let app = Router::new()
        .fallback(async || tokio::time::sleep(ms(10)).await)
        .layer(RateLimitLayer::from_rules([rule]).unwrap());
    let later = async {
        tokio::time::sleep(ms(100)).await;
        burst(&app, &["a"]).await
    };
    let (_, waiting, later) =
        tokio::join!(call(&app, "/estimate", &[]), burst(&app, &["a"; 2]), later);
    assert_eq!(
        [waiting[0].1, waiting[1].1, later[0].1],
        [ms(5_010), ms(6_010), ms(6_910)]
    );
}

#[tokio::test(start_paused = true)]
async fn finding_no_place_to_wait_starts_no_block() {
    let rule = Rule::new("api", Quota::per_second(1), by_user())
        .overload(Overload::delay(secs(60)))
        .block_for(secs(900));
    let app = app(RateLimitLayer::from_rules([rule]).unwrap().max_waiters(1));
    assert_eq!(burst(&app, &["a", "a", "b", "b"]).await[3].0, 429);
    assert_eq!(burst(&app, &["b"]).await[0].0, 200);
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
async fn a_shaper_refuses_the_largest_cost() {
    let shaper = Rule::new("api", Quota::per_second(10).leaky_bucket(9), key::global());
    let app = app(layer([shaper.overload(delay(1)).cost(|_| u64::MAX)]));
    assert_eq!(call(&app, "/", &[]).await.status, 429);
}
