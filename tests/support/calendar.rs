//! A check of billing cycles that every store must pass.

use tower_weir::{Key, Quota, RateLimitLayer};

use super::{
    ms,
    receipts::{Billed, tokens},
    secs,
};

/// This runs on real time, so the billing cycle is set to end in three seconds.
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
