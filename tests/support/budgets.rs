//! Large counts and soft limits, as checks that any store must pass.
//!
//! Each takes a function that puts a layer on a store with fresh counters.

use axum::{Router, extract::Path, routing::get};
use tower_weir::{Handle, Key, Overload, Quota, RateLimitLayer, Rule, key};

use super::{
    algorithms,
    http::{call, passes},
    yearly,
};

const MOST: u64 = 1_000_000_000_000_000;

/// `/ESTIMATE/COST` is charged the first, and settled at the second.
fn api(on_store: &impl Fn(RateLimitLayer) -> RateLimitLayer, rule: Rule) -> (Router, Handle) {
    let number = |text: Option<&str>| text.unwrap().parse().unwrap();
    let rule = rule
        .cost(move |head| number(head.uri.path().split('/').nth(1)))
        .adjust(move |head, _| number(head.headers["cost"].to_str().ok()));
    let layer = on_store(RateLimitLayer::from_rules([rule]).unwrap());
    let answer = async |Path((_, cost)): Path<(String, String)>| [("cost", cost)];
    let handle = layer.handle();
    (
        Router::new()
            .route("/{estimate}/{cost}", get(answer))
            .layer(layer),
        handle,
    )
}

async fn used(handle: &Handle) -> u64 {
    handle.flush().await.unwrap();
    handle.usage("budget", Key::global()).await.unwrap()[0].used()
}

fn budget(quota: Quota) -> Rule {
    Rule::new("budget", quota, key::global())
}

pub async fn a_window_counts_exactly_up_to_ten_to_the_fifteen(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    let windows = [
        yearly(0).fixed_window(),
        #[cfg(feature = "calendar")]
        "0/10 years".parse().unwrap(),
    ];
    for window in windows {
        let (app, handle) = api(&on_store, budget(window.with_count(MOST).unwrap()));
        let reply = call(&app, "/5000000000/7000000001", &[]).await;
        assert_eq!(reply.header("x-ratelimit-limit"), MOST.to_string());
        assert_eq!(reply.header("x-ratelimit-remaining"), "999992999999999");
        assert_eq!(used(&handle).await, 7_000_000_001);
        call(&app, "/900000000000000/899999999999998", &[]).await;
        let left = MOST - used(&handle).await;
        assert_eq!(left, 99_993_000_000_001);
        assert_eq!(
            call(&app, &format!("/{}/0", left + 1), &[]).await.status,
            429
        );
        assert_eq!(passes(&app, 2, &format!("/{left}/{left}"), &[]).await, 1);
    }
}

pub async fn a_count_moves_between_a_small_window_and_a_large_one(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    let small = yearly(1_000).fixed_window();
    let (app, handle) = api(&on_store, budget(small));
    call(&app, "/900/900", &[]).await;
    let large = budget(small.with_count(MOST).unwrap()).cost(|_| 1 << 40);
    handle.replace_rules([large]).unwrap();
    call(&app, "/1/1", &[]).await;
    assert_eq!(used(&handle).await, 900 + (1 << 40));
    // A bucket holds no more than 32 bits.
    for (quota, kept) in [(small, 900 + (1 << 40)), (yearly(1_000), u32::MAX.into())] {
        handle.replace_rules([budget(quota)]).unwrap();
        assert_eq!(call(&app, "/1/1", &[]).await.status, 429);
        assert_eq!(used(&handle).await, kept);
    }
}

pub async fn a_soft_limit_counts_past_its_quota(
    on_store: impl Fn(RateLimitLayer) -> RateLimitLayer,
) {
    for quota in algorithms(yearly(10))
        .into_iter()
        .chain([yearly(0).fixed_window()])
    {
        let (app, handle) = api(&on_store, budget(quota).overload(Overload::allow()));
        assert_eq!(passes(&app, 4, "/4/4", &[]).await, 4);
        let dear = call(&app, "/50/30", &[]).await;
        assert_eq!(
            (dear.status, &*dear.header("x-ratelimit-remaining")),
            (200, "0")
        );
        assert_eq!(used(&handle).await, 46, "{quota}");
    }
    let (app, handle) = api(
        &on_store,
        budget(yearly(10).fixed_window()).overload(Overload::allow()),
    );
    assert_eq!(passes(&app, 5, "/1/10000000000", &[]).await, 5);
    assert_eq!(used(&handle).await, 50_000_000_000);
}

/// Makes a test of each check. `$setup` gives the function that they take.
#[macro_export]
macro_rules! budget_tests {
    (#[$test:meta] $setup:expr) => {
        $crate::store_tests!(#[$test] $setup; budgets:
            a_window_counts_exactly_up_to_ten_to_the_fifteen,
            a_count_moves_between_a_small_window_and_a_large_one,
            a_soft_limit_counts_past_its_quota
        );
    };
}
