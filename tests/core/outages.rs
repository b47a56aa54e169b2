//! What an outage leaves of long quotas and of corrections, on paused time.

use std::sync::{Arc, Mutex};

use axum::{Extension, Router, routing::any};
use futures_util::future::join_all;
use tokio::time::{Instant, sleep};
use tower_weir::{Handle, Key, Limiter, OnFailure, Quota, RateLimitLayer, Receipt, Rule, key};

use crate::support::{
    algorithms,
    http::{app, call, passes},
    ms,
    remote::{Health, Remote},
    secs, yearly,
};

struct Server {
    app: Router,
    handle: Handle,
    receipt: Arc<Mutex<Option<Receipt>>>,
}

fn layer(store: &Arc<Remote>, rule: Rule) -> RateLimitLayer {
    let layer = RateLimitLayer::from_rules([rule]).unwrap();
    layer.store("test", store.clone())
}

fn plan(quota: Quota) -> Rule {
    Rule::new("plan", quota, key::global())
}

impl Server {
    fn new(store: &Arc<Remote>, quota: Quota, policy: OnFailure) -> Self {
        let layer = layer(store, plan(quota)).on_failure(policy);
        Self {
            handle: layer.handle(),
            app: app(layer),
            receipt: Arc::default(),
        }
    }

    /// Each request is charged 1,000 until it is settled.
    fn streaming(store: &Arc<Remote>, quota: Quota, policy: OnFailure) -> Self {
        let layer = layer(store, plan(quota).cost(|_| 1_000)).on_failure(policy);
        let receipt = Arc::<Mutex<_>>::default();
        let last = receipt.clone();
        let handler =
            async move |Extension(it): Extension<Receipt>| *last.lock().unwrap() = Some(it);
        Self {
            handle: layer.handle(),
            app: Router::new()
                .fallback(any(handler))
                .layer(layer.expose_receipt()),
            receipt,
        }
    }

    async fn passes(&self, count: usize) -> usize {
        passes(&self.app, count, "/", &[]).await
    }

    async fn stream(&self) -> Receipt {
        assert_eq!(self.passes(1).await, 1);
        self.receipt.lock().unwrap().take().unwrap()
    }

    /// After a second with no traffic.
    async fn used(&self) -> u64 {
        sleep(secs(1)).await;
        self.handle.usage("plan", Key::global()).await.unwrap()[0].used()
    }
}

fn tokens() -> Quota {
    yearly(100_000).fixed_window()
}

#[tokio::test(start_paused = true)]
async fn servers_that_were_refusing_a_long_quota_go_on_refusing_and_a_short_one_starts_whole() {
    for (long, short) in algorithms(Quota::per_hour(9))
        .into_iter()
        .zip(algorithms(Quota::per_minute(9)))
    {
        for (quota, in_outage) in [(long, 0), (short, 9)] {
            let store = Remote::new(Health::Up);
            let servers = [(); 3].map(|()| Server::new(&store, quota, OnFailure::local()));
            for (server, expected) in servers.iter().zip([9, 0, 0]) {
                assert_eq!(server.passes(10).await, expected);
            }
            store.set(Health::Down);
            for server in &servers {
                assert_eq!(server.passes(10).await, in_outage, "{quota}");
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn servers_with_a_share_divide_what_is_left() {
    for (spent, share) in [(40, 20), (98, 1), (100, 0)] {
        let store = Remote::new(Health::Up);
        let server = Server::new(&store, yearly(100), OnFailure::local_share(3).unwrap());
        server.passes(spent).await;
        store.set(Health::Down);
        assert_eq!(server.passes(100).await, share);
    }
}

#[tokio::test(start_paused = true)]
async fn an_estimate_above_a_servers_share_still_leaves_the_true_cost_charged() {
    let store = Remote::new(Health::Down);
    // The share is 500, so the estimate of 1,000 is charged as 500.
    let (quota, policy) = (yearly(1_500), OnFailure::local_share(3).unwrap());
    let server = Server::streaming(&store, quota.fixed_window(), policy);
    server.stream().await.settle("plan", 400).unwrap();
    sleep(ms(10)).await;
    assert_eq!(server.passes(1).await, 0);
    store.set(Health::Up);
    assert_eq!(server.used().await, 400);
}

#[tokio::test(start_paused = true)]
async fn a_receipt_shows_the_usage_of_the_whole_quota_while_servers_have_shares() {
    let store = Remote::new(Health::Up);
    let server = Server::streaming(&store, tokens(), OnFailure::local_share(4).unwrap());
    assert_eq!(server.passes(80).await, 80);
    store.set(Health::Down);
    let usage = server.stream().await.usage("plan").unwrap()[0];
    // Each of the four servers is taken to have served as much as this one.
    assert_eq!(
        (usage.limit(), usage.used(), usage.remaining()),
        (100_000, 84_000, 16_000)
    );
}

#[tokio::test(start_paused = true)]
async fn what_an_outage_served_is_written_back_with_no_new_traffic() {
    for quota in algorithms(yearly(100)) {
        let store = Remote::new(Health::Up);
        let server = Server::new(&store, quota, OnFailure::local());
        server.passes(7).await;
        store.set(Health::Down);
        assert_eq!(server.passes(50).await, 50);
        sleep(secs(60)).await;
        store.set(Health::Up);
        assert_eq!(server.used().await, 57, "{quota}");
        store.set(Health::Down);
        assert_eq!(server.passes(50).await, 43, "{quota}");
    }
}

#[tokio::test(start_paused = true)]
async fn what_the_quota_has_forgotten_is_not_written_back() {
    for quota in algorithms(Quota::per_hour(100)) {
        let store = Remote::new(Health::Down);
        let server = Server::new(&store, quota, OnFailure::local());
        assert_eq!(server.passes(100).await, 100);
        sleep(secs(7_200)).await;
        assert_eq!(server.passes(3).await, 3);
        store.set(Health::Up);
        assert_eq!(server.used().await, 3, "{quota}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_that_used_up_its_quota_in_an_outage_gets_no_more_when_the_store_returns() {
    let store = Remote::new(Health::Down);
    let server = Server::new(&store, yearly(5), OnFailure::local());
    assert_eq!(server.passes(9).await, 5);
    sleep(secs(10)).await;
    store.set(Health::Up);
    assert_eq!(server.passes(9).await, 0);
    assert_eq!(server.used().await, 5);
}

#[tokio::test(start_paused = true)]
async fn a_burst_long_after_an_outage_is_decided_by_the_store() {
    let store = Remote::new(Health::Broken);
    let [server, other] = [(); 2].map(|()| Server::new(&store, yearly(60), OnFailure::local()));
    server.passes(5).await;
    store.set(Health::Up);
    server.handle.flush().await.unwrap();
    other.passes(60).await;
    sleep(secs(3_600)).await;
    let burst = join_all((0..50).map(|_| call(&server.app, "/", &[]))).await;
    assert!(burst.iter().all(|it| it.status == 429));
}

#[tokio::test(start_paused = true)]
async fn a_reset_reaches_the_stand_in_and_drops_what_waits() {
    let store = Remote::new(Health::Down);
    let server = Server::new(&store, yearly(5), OnFailure::local());
    assert_eq!(server.passes(9).await, 5);
    sleep(ms(600)).await;
    store.set(Health::Up);
    server.handle.reset("plan", Key::global()).await.unwrap();
    assert_eq!(server.used().await, 0);
    store.set(Health::Down);
    assert_eq!(server.passes(9).await, 5);
}

#[tokio::test(start_paused = true)]
async fn a_stream_that_was_admitted_without_the_store_is_settled_in_it() {
    for policy in [OnFailure::local(), OnFailure::open()] {
        for quota in [tokens(), Quota::per_minute(100_000).sliding_log()] {
            for (true_cost, pause) in [(9_000, 0), (9_000, 2), (10, 0), (10, 2)] {
                let store = Remote::new(Health::Down);
                let server = Server::streaming(&store, quota, policy);
                let receipt = server.stream().await;
                store.set(Health::Up);
                sleep(secs(pause)).await;
                receipt.settle("plan", true_cost).unwrap();
                assert_eq!(server.used().await, true_cost, "{policy:?}, {quota}");
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn costs_that_are_settled_in_an_outage_are_sent_in_one_call_when_it_ends() {
    for health in [Health::Down, Health::Broken, Health::Hung] {
        let store = Remote::new(Health::Up);
        let server = Server::streaming(&store, tokens(), OnFailure::closed());
        let receipts = join_all((0..20).map(|at| {
            let server = &server;
            async move {
                sleep(ms(10 * at)).await;
                server.stream().await
            }
        }));
        let receipts = receipts.await;
        store.set(health);
        assert_eq!(server.passes(3).await, 0);
        for (receipt, cost) in receipts.iter().zip([3_000, 100].into_iter().cycle()) {
            receipt.settle("plan", cost).unwrap();
        }
        // The last word counts, even while the one before it waits.
        receipts[0].settle("plan", 2_000).unwrap();
        sleep(secs(10)).await;
        let calls = store.calls();
        store.set(Health::Up);
        sleep(secs(1)).await;
        // A probe, the late costs and the refunds.
        assert_eq!(store.calls() - calls, 3, "{health:?}");
        assert_eq!(server.used().await, 30_000, "{health:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_that_may_have_run_is_never_sent_again() {
    let store = Remote::new(Health::Up);
    let server = Server::streaming(&store, tokens(), OnFailure::local());
    let receipt = server.stream().await;
    store.set(Health::Forgetful);
    receipt.settle("plan", 9_000).unwrap();
    server.stream().await.settle("plan", 400).unwrap();
    sleep(secs(5)).await;
    store.set(Health::Up);
    assert_eq!(server.used().await, 9_400);
}

#[tokio::test(start_paused = true)]
async fn a_flush_waits_for_each_step_of_a_settlement() {
    let store = Remote::new(Health::Up);
    let server = Server::streaming(&store, tokens(), OnFailure::local());
    let receipt = server.stream().await;
    for cost in [9_000, 500] {
        receipt.settle("plan", cost).unwrap();
    }
    server.handle.flush().await.unwrap();
    let calls = store.calls();
    assert_eq!((server.used().await, store.calls() - calls), (500, 1));
}

#[tokio::test(start_paused = true)]
async fn a_flush_fails_at_the_deadline_and_loses_nothing() {
    let store = Remote::new(Health::Down);
    let limiter = Limiter::with_store(yearly(100), "test", store.clone());
    assert!(limiter.check_n_async("key", 40).await.is_allowed());
    let start = Instant::now();
    let error = limiter.flush().await.unwrap_err().to_string();
    assert_eq!(
        (start.elapsed(), &*error),
        (ms(100), "the store failed: no answer within 100ms")
    );

    store.set(Health::Up);
    limiter.flush().await.unwrap();
    let other = Limiter::with_store(yearly(100), "test", store);
    assert_eq!(other.check_n_async("key", 0).await.remaining(), 60);
}

#[tokio::test(start_paused = true)]
async fn a_flush_outlasts_the_deadline_for_as_long_as_the_store_answers() {
    let store = Remote::new(Health::Down);
    let limiter = Limiter::with_store(yearly(100), "test", store.clone());
    for key in 0..10_000 {
        let _ = limiter.check_async(key).await;
    }
    store.set(Health::Up);
    let start = Instant::now();
    limiter.flush().await.unwrap();
    assert!(start.elapsed() > ms(100));
    let other = Limiter::with_store(yearly(100), "test", store);
    assert_eq!(other.check_n_async(9_999, 0).await.remaining(), 99);
}
