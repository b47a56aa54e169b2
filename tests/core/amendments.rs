//! Refunds, blocks and changes of rule, in memory.

use std::task::Poll;

use axum::{Router, body::Body, extract::Path, routing::get};
use futures_util::FutureExt;
use http::{Request, Response, StatusCode};
use proptest::prelude::*;
use tower::{Layer, Service, ServiceExt};
use tower_weir::{Key, ManualClock, NotServed, Quota, RateLimitLayer, Rule, key};

use crate::support::{
    amendments::{Logins, login},
    http::call,
    ms, secs, seeded, yearly,
};

crate::amendment_tests!(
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

/// It is never ready: it fails, or else stays busy.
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

#[tokio::test(start_paused = true)]
async fn a_shadow_rule_that_blocks_keeps_its_counts_for_going_live() {
    let rule = || login(yearly(5)).block_for(secs(900));
    let logins = Logins::new(&|layer| layer, rule().shadow());
    assert_eq!(logins.passes(3, 200).await, 3);
    logins.handle.replace_rules([rule()]).unwrap();
    assert_eq!(logins.passes(5, 200).await, 2);
}

proptest! {
    #![proptest_config(seeded(300))]

    /// Whatever successes overlap them, the failures that are admitted would fit a bucket by themselves.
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
            // The level of that bucket, in milliseconds.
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
