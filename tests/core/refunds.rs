//! Refunds: for responses that do not count, and for requests that were never served.

use std::task::Poll;

use axum::{Router, body::Body, extract::Path, routing::get};
use futures_util::{FutureExt, future::join_all};
use http::{Request, Response, StatusCode};
use proptest::prelude::*;
use tokio::time::sleep;
use tower::{Layer, Service, ServiceExt};
use tower_weir::{Key, ManualClock, NotServed, Quota, RateLimitLayer, Rule, key};

use crate::{
    common::{ALICE, layer, per_user, scripted},
    support::{
        algorithms,
        http::{app, call, passes, request},
        ms,
        refunds::{Logins, login},
        remote::{Health, Remote},
        seeded, yearly,
    },
};

crate::refund_tests!(
    #[tokio::test(start_paused = true)]
    |layer| layer
);

#[tokio::test(start_paused = true)]
async fn only_the_chosen_statuses_count() {
    let rule = login(yearly(2)).count_statuses(|status| status == 303);
    let logins = Logins::new(&|layer| layer, rule);
    assert_eq!(
        logins.passes(5, 302).await + logins.passes(5, 500).await,
        10
    );
    assert_eq!(logins.passes(5, 303).await, 2);
}

#[tokio::test(start_paused = true)]
async fn a_response_that_was_not_served_is_refunded_by_rules_that_judge_by_it() {
    let rules = [
        login(yearly(2)).count_only_failures(),
        Rule::new("all", yearly(4), key::global()),
    ];
    let down = async |Path(status): Path<u16>| {
        (
            StatusCode::from_u16(status).unwrap(),
            axum::Extension(NotServed::new()),
        )
    };
    let app = (Router::new().route("/{status}", get(down)))
        .layer(RateLimitLayer::from_rules(rules).unwrap());
    for expected in [502, 502, 502, 502, 429] {
        assert_eq!(call(&app, "/502", &[]).await.status, expected);
    }
}

/// A service that is never ready: `poll_ready` either fails or stays pending.
#[derive(Clone)]
struct Unready {
    fails: bool,
}

impl Service<Request<Body>> for Unready {
    type Response = Response<Body>;
    type Error = ();
    type Future = std::future::Pending<Result<Response<Body>, ()>>;

    fn poll_ready(&mut self, _: &mut std::task::Context<'_>) -> Poll<Result<(), ()>> {
        if self.fails {
            Poll::Ready(Err(()))
        } else {
            Poll::Pending
        }
    }

    fn call(&mut self, _: Request<Body>) -> Self::Future {
        unreachable!()
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_that_never_reached_the_inner_service_is_refunded() {
    for fails in [true, false] {
        let layer = RateLimitLayer::from_rules([login(yearly(2)).count_only_failures()]).unwrap();
        for _ in 0..5 {
            let result = layer
                .layer(Unready { fails })
                .oneshot(Request::default())
                .now_or_never();
            assert_eq!(result.map(|result| result.is_err()), fails.then_some(true));
        }
        let left = layer.handle().peek("login", Key::global()).await.unwrap();
        assert_eq!(left.remaining(), 2);
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    /// The failures that are admitted never exceed the quota, however refunded successes overlap them.
    #[test]
    fn refunds_in_any_order_leave_the_failures_within_the_quota(
        steps in prop::collection::vec((0..8u8, 0..16usize), 1..150),
    ) {
        const TOKEN: u64 = 1_000;
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        runtime.block_on(async {
            let clock = ManualClock::new();
            let rule = login(Quota::per_second(1).burst(6)).count_only_failures();
            let logins = Logins::new(&|layer| layer.clock(clock.clone()), rule);
            // The level of a bucket that is charged only for the failures, in milliseconds of refill.
            let (mut level, mut successes) = (0u64, Vec::new());
            for (kind, number) in steps {
                match kind {
                    0..=2 => successes.extend(logins.begin().await),
                    3 | 4 if !successes.is_empty() => {
                        successes.remove(number % successes.len()).answer(200).await;
                    }
                    5 => level += TOKEN * logins.passes(number, 401).await as u64,
                    _ => {
                        clock.advance(ms(150 * number as u64));
                        level = level.saturating_sub(150 * number as u64);
                    }
                }
                assert!(level <= 6 * TOKEN, "{level}");
            }
        });
    }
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
    impl Service<Request<Body>> for NeverReady {
        type Response = http::Response<()>;
        type Error = ();
        type Future = std::future::Pending<Result<Self::Response, ()>>;

        fn poll_ready(&mut self, _: &mut std::task::Context<'_>) -> Poll<Result<(), ()>> {
            Poll::Pending
        }

        fn call(&mut self, _: Request<Body>) -> Self::Future {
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
async fn of_fifty_parallel_wrong_passwords_five_reach_the_handler() {
    for quota in algorithms(Quota::per_minute(5)) {
        let app = scripted(layer([per_user("login", quota).count_only_failures()]));
        assert_eq!(
            passes(&app, 50, "/200/20", ALICE).await,
            50,
            "{quota}: successes are refunded"
        );
        let guesses = join_all((0..50).map(|_| call(&app, "/401/20", ALICE))).await;
        assert_eq!(
            guesses.iter().filter(|reply| reply.status == 401).count(),
            5,
            "{quota}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_late_refund_does_not_enlarge_the_next_window() {
    for quota in algorithms(Quota::per_second(5)) {
        let app = scripted(layer([per_user("login", quota).count_only_failures()]));
        let use_up_later = async {
            tokio::time::sleep(ms(2_500)).await;
            join_all((0..5).map(|_| call(&app, "/401/0", ALICE))).await
        };
        let (slow, failures) = tokio::join!(call(&app, "/200/2510", ALICE), use_up_later);
        assert!(slow.status == 200 && failures.iter().all(|reply| reply.status == 401));
        assert_eq!(call(&app, "/200/0", ALICE).await.status, 429, "{quota}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_grpc_error_counts_as_a_failure() {
    let handler = async |Path(code): Path<String>| [("grpc-status", code)];
    let app = Router::new()
        .route("/{code}", get(handler))
        .layer(layer([per_user("login", yearly(2)).count_only_failures()]));
    assert_eq!(passes(&app, 5, "/0", ALICE).await, 5);
    assert_eq!(passes(&app, 5, "/16", ALICE).await, 2);
}
