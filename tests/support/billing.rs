//! Receipts, usage and calendar quotas, as checks that any store must pass.

use std::convert::Infallible;

use axum::body::Body;
use http::{Request, Response};
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::{Key, Quota, RateLimitLayer, Receipt, Rule, Tier, key};

use super::{algorithms, eventually, ms, secs, yearly};

/// A layer whose handler gives away its receipt.
pub struct Billed(pub RateLimitLayer);

impl Billed {
    pub fn new(on_store: &impl Fn(RateLimitLayer) -> RateLimitLayer, rule: Rule) -> Self {
        Self(on_store(RateLimitLayer::from_rules([rule]).unwrap()).expose_receipt())
    }

    pub async fn respond(&self) -> Response<impl Sized + use<>> {
        let handler = service_fn(async |request: Request<Body>| {
            let receipt = request.extensions().get::<Receipt>().unwrap().clone();
            Ok::<_, Infallible>(
                Response::builder()
                    .extension(receipt)
                    .body(Body::empty())
                    .unwrap(),
            )
        });
        self.0
            .layer(handler)
            .oneshot(Request::default())
            .await
            .unwrap()
    }

    /// `None` if the request is refused.
    pub async fn request(&self) -> Option<Receipt> {
        self.respond().await.extensions().get().cloned()
    }

    pub async fn used(&self) -> Vec<u64> {
        let usage = self
            .0
            .handle()
            .usage("tokens", Key::global())
            .await
            .unwrap();
        usage.iter().map(|usage| usage.used()).collect()
    }

    /// A remote store is told in the background.
    pub async fn comes_to(&self, used: &[u64]) {
        eventually(&format!("{used:?} is used"), async || {
            self.used().await == used
        })
        .await;
    }
}

pub fn tokens(quota: Quota) -> Rule {
    Rule::new("tokens", quota, key::global()).cost(|_| 10)
}

pub async fn the_last_settlement_wins_and_may_overdraw(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    for quota in algorithms(yearly(1_000)) {
        let billed = Billed::new(&on_store, tokens(quota));
        let (receipt, _other) = (billed.request().await.unwrap(), billed.request().await);
        receipt.settle("tokens", 9_000).unwrap();
        billed.comes_to(&[9_010]).await;
        assert!(billed.request().await.is_none(), "{quota}");

        // As a stream would report, and from a thread that has no runtime.
        let report = move || {
            (1..=40)
                .chain([5])
                .for_each(|cost| receipt.settle("tokens", cost).unwrap())
        };
        std::thread::spawn(report).join().unwrap();
        billed.comes_to(&[15]).await;
        assert!(billed.request().await.is_some(), "{quota}");
    }
}

pub async fn a_late_refund_does_not_enlarge_the_next_window(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    let billed = Billed::new(
        &on_store,
        tokens(Quota::new(30, secs(2)).unwrap().fixed_window()).quota(yearly(99)),
    );
    let late = billed.request().await.unwrap();
    let usage = billed
        .0
        .handle()
        .usage("tokens", Key::global())
        .await
        .unwrap();
    tokio::time::sleep(usage[1].reset_after() + ms(20)).await;
    billed.request().await.unwrap();
    late.settle("tokens", 0).unwrap();
    billed.comes_to(&[10, 10]).await;
}

pub async fn a_receipt_resets_its_key(on_store: impl Fn(RateLimitLayer) -> RateLimitLayer) {
    let billed = Billed::new(&on_store, tokens(yearly(20)).block_for(secs(900)));
    let (receipt, _) = (billed.request().await.unwrap(), billed.request().await);
    assert!(billed.request().await.is_none());
    receipt.reset("tokens").unwrap();
    billed.comes_to(&[0]).await;
    assert!(billed.request().await.is_some());
}

pub async fn usage_lists_every_quota_of_the_tier(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    let (long, short) = (yearly(500), Quota::per_day(40).sliding_log());
    let plan = Tier::new([short, long]).unwrap();
    let chosen = plan.clone();
    let billed = Billed::new(
        &on_store,
        tokens(yearly(10)).tier(move |_| Some(chosen.clone())),
    );
    let handle = billed.0.handle();
    let figures = |usage: Vec<tower_weir::Usage>| -> Vec<_> {
        usage
            .iter()
            .map(|it| (it.quota(), it.used(), it.remaining()))
            .collect()
    };
    let under_plan = async || {
        figures(
            handle
                .usage_under("tokens", Key::global(), &plan)
                .await
                .unwrap(),
        )
    };
    assert_eq!(under_plan().await, [(long, 0, 500), (short, 0, 40)]);
    billed.request().await.unwrap();
    assert_eq!(under_plan().await, [(long, 10, 490), (short, 10, 30)]);
    assert_eq!(
        figures(handle.usage("tokens", Key::global()).await.unwrap()),
        under_plan().await
    );
    assert_eq!(
        handle
            .usage_under("tokens", "x", &Tier::unlimited())
            .await
            .unwrap(),
        []
    );
}

pub async fn a_charge_made_during_a_block_does_not_lift_it(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    for quota in algorithms(yearly(25)) {
        let billed = Billed::new(&on_store, tokens(quota).block_for(secs(900)));
        let (receipt, _) = (billed.request().await.unwrap(), billed.request().await);
        assert!(billed.request().await.is_none());
        receipt.settle("tokens", 13).unwrap();
        billed.comes_to(&[23]).await;
        receipt.settle("tokens", 11).unwrap();
        billed.comes_to(&[21]).await;
        let left = billed
            .0
            .handle()
            .peek("tokens", Key::global())
            .await
            .unwrap();
        assert_eq!(left.remaining(), 0, "{quota}");
    }
}

/// On real time, so the cycle is made to turn a moment from now.
#[cfg(feature = "calendar")]
pub async fn a_billing_cycle_turns_at_its_instant(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    let turn = std::time::SystemTime::now() + secs(3);
    let plan =
        |count| tokens(Quota::per_month(count).resets_at(turn)).quota(Quota::per_second(1_000));
    let billed = Billed::new(&on_store, plan(20));
    assert!(billed.request().await.is_some() && billed.request().await.is_some());
    assert!(
        (1..=3).contains(
            &billed.respond().await.headers()["retry-after"]
                .to_str()
                .unwrap()
                .parse()
                .unwrap()
        )
    );

    // An upgrade keeps what is spent, and a request that may wait goes when the cycle turns.
    let patient = tower_weir::Overload::delay(secs(5));
    billed
        .0
        .handle()
        .replace_rules([plan(30).overload(patient)])
        .unwrap();
    billed.request().await.unwrap();
    assert_eq!(billed.used().await[0], 30);
    billed.request().await.unwrap();
    assert!(std::time::SystemTime::now() + ms(5) >= turn);
    let usage = billed
        .0
        .handle()
        .usage("tokens", Key::global())
        .await
        .unwrap();
    assert_eq!(usage[0].used(), 10);
    assert!((27..=31).contains(&(usage[0].reset_after().as_secs() / 86_400)));
}

/// Makes a test of each check that runs on any clock. `$setup` gives the function that they take.
#[macro_export]
macro_rules! billing_tests {
    (#[$test:meta] $setup:expr) => {
        $crate::store_tests!(#[$test] $setup; billing:
            the_last_settlement_wins_and_may_overdraw,
            a_late_refund_does_not_enlarge_the_next_window,
            a_receipt_resets_its_key,
            a_charge_made_during_a_block_does_not_lift_it,
            usage_lists_every_quota_of_the_tier
        );
    };
}
