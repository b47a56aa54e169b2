//! Tiers, from a table or a closure.

use tower_weir::{Quota, RateLimitLayer, Rule, Tier, TierTable, key};

use crate::{
    common::{ALICE, BOB, layer, per_user},
    support::{
        http::{app, call, passes},
        yearly,
    },
};

#[tokio::test(start_paused = true)]
async fn a_tier_from_the_table_applies_at_once_and_spent_quota_stays_spent() {
    let table = TierTable::new();
    let app = app(layer([
        per_user("api", Quota::per_minute(10)).tier_table(&table)
    ]));
    assert_eq!(passes(&app, 15, "/", ALICE).await, 10);
    table.replace([
        ("alice", Quota::per_minute(1_000).into()),
        ("bob", Tier::unlimited()),
    ]);
    assert_eq!(
        call(&app, "/", ALICE).await.header("x-ratelimit-remaining"),
        "989"
    );
    assert_eq!(passes(&app, 50, "/", BOB).await, 50);
}

#[tokio::test(start_paused = true)]
async fn a_closure_chooses_the_tier_and_the_cost() {
    let rule = per_user("api", Quota::per_minute(10))
        .tier(|req| {
            req.headers
                .contains_key("pro")
                .then(|| Quota::per_minute(40).into())
        })
        .cost(|req| req.uri.path()[1..].parse().unwrap());
    let app = app(layer([rule]));
    assert_eq!(passes(&app, 9, "/4", ALICE).await, 2);
    assert_eq!(
        passes(&app, 9, "/4", &[("user", "alice"), ("pro", "1")]).await,
        8
    );
    assert_eq!(passes(&app, 9, "/0", ALICE).await, 9);
}

#[tokio::test(start_paused = true)]
async fn one_client_can_be_put_in_a_tier_and_taken_out() {
    let (table, ann) = (TierTable::new(), &[("user", "ann")]);
    let rule = Rule::new("api", yearly(1), key::header("user").unwrap()).tier_table(&table);
    let layer = RateLimitLayer::from_rules([rule]).unwrap();
    let (handle, app) = (layer.handle(), app(layer));
    table.replace([("bob", yearly(9))]);
    assert_eq!(passes(&app, 9, "/", ann).await, 1);
    table.insert("ann", yearly(4));
    assert_eq!(passes(&app, 2, "/", ann).await, 2);
    assert_eq!(handle.usage("api", "ann").await.unwrap()[0].remaining(), 1);
    table.remove("ann");
    assert_eq!(passes(&app, 9, "/", ann).await, 0);
    assert_eq!(handle.usage("api", "bob").await.unwrap()[0].remaining(), 9);
}
