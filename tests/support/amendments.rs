//! Refunds, blocks and changes of rule, as checks that any store must pass.
//!
//! Each takes a function that puts a layer on a store with fresh counters, and runs on either paused
//! or real time.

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
use tower_weir::{Handle, Key, Quota, RateLimitLayer, Rule, Tier, key};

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

async fn answer_all(attempts: impl IntoIterator<Item = Attempt>, status: u16) {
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

fn per(count: u32, period: Duration) -> Quota {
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
        // This one is refunded during the block, but had stopped counting before that began.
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
    // The slow ones have drained by now, though they were told that they would last longer.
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
    // Eight are always under way, and each lasts long enough for its own token to drain.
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

pub async fn a_shorter_period_takes_over_only_what_would_count(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    let (days, briefs) = (algorithms(yearly(1_000)), algorithms(per(10, ms(300))));
    let mut all = Vec::new();
    for (day, brief) in days.into_iter().zip(briefs) {
        let logins = Logins::new(&on_store, login(day).quota(brief));
        assert_eq!(logins.passes(10, 200).await, 10);
        all.push((logins, brief));
    }
    sleep(ms(700)).await;
    for (logins, brief) in all {
        // Looking at a key is not spending.
        logins.handle.peek("login", Key::global()).await.unwrap();
        (logins
            .handle
            .replace_rules([login(brief).block_for(secs(900))]))
        .unwrap();
        assert_eq!(logins.passes(10, 200).await, 10, "{brief}");
    }
}

pub async fn a_block_does_not_outlive_its_rule(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    let blocking = |time| login(per(2, ms(300)).sliding_log()).block_for(time);
    let changes = [
        (blocking(secs(900)).shadow(), blocking(secs(900)), true),
        (blocking(secs(900)), blocking(Duration::ZERO), true),
        (blocking(secs(900)), blocking(ms(200)), true),
        (blocking(secs(900)), blocking(secs(900)), false),
    ];
    for (index, (before, after, is_free)) in changes.into_iter().enumerate() {
        let logins = Logins::new(&on_store, before);
        answer_all(logins.begin_many(20).await, 200).await;
        sleep(ms(400)).await;
        logins.handle.replace_rules([after]).unwrap();
        // A block that is too long is cut short at the key's next request.
        logins.passes(1, 200).await;
        sleep(ms(400)).await;
        assert_eq!(logins.begin().await.is_some(), is_free, "change {index}");
    }
}

pub async fn a_peek_reads_the_tier_that_a_closure_chose(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    let one = Tier::from(yearly(10_000).sliding_log());
    let two = Tier::new([
        yearly(20_000),
        per(10_000, secs(86_400 * 300)).sliding_log(),
    ])
    .unwrap();
    for tier in [one, two] {
        let logins = Logins::new(
            &on_store,
            login(yearly(100)).tier(move |_| Some(tier.clone())),
        );
        let peek = async || {
            let decision = logins.handle.peek("login", Key::global()).await.unwrap();
            (decision.limit(), decision.remaining())
        };
        assert_eq!(peek().await, (100, 100));
        assert_eq!(logins.passes(151, 200).await, 151);
        assert_eq!(peek().await, (10_000, 9_849));
    }
}

/// Makes a test of each check. `$setup` gives the function that they take.
#[macro_export]
macro_rules! amendment_tests {
    (#[$test:meta] $setup:expr) => {
        $crate::store_tests!(#[$test] $setup; amendments:
            a_block_ends_with_the_refunds_that_caused_it,
            failures_still_block,
            a_refund_never_makes_a_token,
            overlapping_successes_are_never_limited,
            a_shorter_period_takes_over_only_what_would_count,
            a_block_does_not_outlive_its_rule,
            a_peek_reads_the_tier_that_a_closure_chose
        );
    };
}
