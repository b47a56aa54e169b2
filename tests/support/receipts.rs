//! Checks of receipts that every store must pass.
//!
//! Each check takes a function that puts a layer on a store with fresh counters.

use std::convert::Infallible;

use axum::body::Body;
use http::{Request, Response};
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::{Key, Quota, RateLimitLayer, Receipt, Rule, key};

use super::{algorithms, eventually, ms, secs, yearly};

/// A layer around a handler that returns its receipt to the test.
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

    /// Waits until the usage is `used`. Settlements reach a remote store in the background.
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

        // Settle many times, as a stream would, and from a thread that has no runtime.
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

/// Makes a test of each check. `$setup` gives the function that they take.
#[macro_export]
macro_rules! receipt_tests {
    (#[$test:meta] $setup:expr) => {
        $crate::store_tests!(#[$test] $setup; receipts:
            the_last_settlement_wins_and_may_overdraw,
            a_late_refund_does_not_enlarge_the_next_window,
            a_receipt_resets_its_key,
            a_charge_made_during_a_block_does_not_lift_it
        );
    };
}
