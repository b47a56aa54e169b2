//! Checks of refunds that every store must pass.
//!
//! Each check takes a function that puts a layer on a store with fresh counters.
//! They run on either paused or real time.

use std::{convert::Infallible, time::Duration};

use axum::body::Body;
use futures_util::future::join_all;
use http::{Request, Response, StatusCode};
use tokio::{
    sync::{mpsc, oneshot},
    task::JoinHandle,
    time::{Instant, sleep},
};
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::{Handle, Quota, RateLimitLayer, Rule, key};

use super::{algorithms, ms, secs, yearly};

/// A limited handler that answers each request when the test tells it to.
pub struct Logins {
    layer: RateLimitLayer,
    pub handle: Handle,
}

/// A request that has reached the handler.
pub struct Attempt(oneshot::Sender<StatusCode>, JoinHandle<StatusCode>);

impl Attempt {
    pub async fn answer(self, status: u16) {
        self.0.send(status.try_into().unwrap()).unwrap();
        assert_eq!(self.1.await.unwrap(), status);
    }
}

impl Logins {
    pub fn new(on_store: &impl Fn(RateLimitLayer) -> RateLimitLayer, rule: Rule) -> Self {
        let layer = on_store(RateLimitLayer::from_rules([rule]).unwrap());
        Self {
            handle: layer.handle(),
            layer,
        }
    }

    /// `None` if it is refused.
    pub async fn begin(&self) -> Option<Attempt> {
        let (arrived, mut arrivals) = mpsc::unbounded_channel();
        let service = self.layer.layer(service_fn(move |_: Request<Body>| {
            let (answer, status) = oneshot::channel();
            arrived.send(answer).unwrap();
            async {
                let response = Response::builder().status(status.await.unwrap_or_default());
                Ok::<_, Infallible>(response.body(Body::empty()).unwrap())
            }
        }));
        let response = service.oneshot(Request::default());
        let task = tokio::spawn(async { response.await.unwrap().status() });
        match arrivals.recv().await {
            Some(answer) => Some(Attempt(answer, task)),
            None => {
                assert_eq!(task.await.unwrap(), 429);
                None
            }
        }
    }

    /// Those of `count` requests at once that are admitted.
    pub async fn begin_many(&self, count: usize) -> Vec<Attempt> {
        let attempts = join_all((0..count).map(|_| self.begin())).await;
        attempts.into_iter().flatten().collect()
    }

    /// How many of `count` requests in a row are admitted. Each is answered with `status`.
    pub async fn passes(&self, count: usize, status: u16) -> usize {
        let mut passed = 0;
        for _ in 0..count {
            if let Some(attempt) = self.begin().await {
                attempt.answer(status).await;
                passed += 1;
            }
        }
        passed
    }
}

pub async fn answer_all(attempts: impl IntoIterator<Item = Attempt>, status: u16) {
    for attempt in attempts {
        attempt.answer(status).await;
    }
}

pub fn login(quota: Quota) -> Rule {
    Rule::new("login", quota, key::global())
}

fn guarded(quota: Quota) -> Rule {
    login(quota).count_only_failures().block_for(secs(900))
}

pub fn per(count: u32, period: Duration) -> Quota {
    Quota::new(count, period).unwrap()
}

pub async fn a_block_ends_with_the_refunds_that_caused_it(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    for quota in algorithms(yearly(5)) {
        for good in [5, 1] {
            let logins = Logins::new(&on_store, guarded(quota));
            let mut attempts = logins.begin_many(6).await;
            assert_eq!(attempts.len(), 5, "{quota}");
            answer_all(attempts.split_off(good), 401).await;
            assert!(logins.begin().await.is_none(), "{quota}");
            answer_all(attempts, 200).await;
            assert_eq!(logins.passes(9, 200).await, 9, "{quota}, {good} good");
        }
    }
}

pub async fn failures_still_block(on_store: impl Fn(RateLimitLayer) -> RateLimitLayer) {
    for quota in algorithms(per(5, ms(300))) {
        let logins = Logins::new(&on_store, guarded(quota));
        // This request is refunded during the block. Its charge had expired before the block began, so the
        // refund must not end the block.
        let slow = logins.begin().await.unwrap();
        sleep(ms(700)).await;
        let attempts = logins.begin_many(40).await;
        assert!(attempts.len() < 40, "{quota}");
        answer_all(attempts, 401).await;
        sleep(ms(700)).await;
        slow.answer(200).await;
        assert!(logins.begin().await.is_none(), "{quota}");
    }
}

pub async fn a_refund_never_makes_a_token(on_store: impl Fn(RateLimitLayer) -> RateLimitLayer) {
    let logins = Logins::new(&on_store, login(per(10, secs(5))).count_only_failures());
    let (quick, slow) = (logins.begin_many(5).await, logins.begin_many(4).await);
    answer_all(quick, 200).await;
    // By now the bucket has refilled the slow requests' tokens, sooner than was expected when they were
    // charged.
    sleep(ms(2_100)).await;
    let start = Instant::now();
    let mut failures = logins.passes(12, 401).await;
    answer_all(slow, 200).await;
    failures += logins.passes(12, 401).await;
    let earned = (start.elapsed().as_millis() / 500) as usize;
    assert!((10..=10 + earned).contains(&failures), "{failures}");
}

pub async fn overlapping_successes_are_never_limited(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    // Eight requests are always in flight, and each lasts long enough for its token to refill.
    let rule = login(Quota::per_second(100).burst(40)).count_only_failures();
    let logins = Logins::new(&on_store, rule);
    let mut under_way = std::collections::VecDeque::from(logins.begin_many(8).await);
    for round in 0..400 {
        sleep(ms(2)).await;
        answer_all(under_way.pop_front(), 200).await;
        let attempt = logins.begin().await;
        under_way.push_back(attempt.unwrap_or_else(|| panic!("refused in round {round}")));
    }
}

/// Makes a test of each check. `$setup` gives the function that they take.
#[macro_export]
macro_rules! refund_tests {
    (#[$test:meta] $setup:expr) => {
        $crate::store_tests!(#[$test] $setup; refunds:
            a_block_ends_with_the_refunds_that_caused_it,
            failures_still_block,
            a_refund_never_makes_a_token,
            overlapping_successes_are_never_limited
        );
    };
}
