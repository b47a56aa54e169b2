//! Blocks, by a rule or by hand, in memory and in an app's own store.

use tokio::time::advance;
use tower_weir::{Clock, Key, MemoryStore, Quota, RateLimitLayer, Rule, Tier, TierTable, key};

use crate::{
    common::{ALICE, layer, per_user},
    support::{
        http::{app, call, passes},
        ms,
        remote::{Health, Remote},
        secs,
    },
};

crate::block_tests!(
    #[tokio::test]
    |layer| layer
);
crate::store_tests!(#[tokio::test(start_paused = true)] |layer| layer; blocks: a_block_does_not_outlive_its_rule);

mod in_an_own_store {
    use super::*;

    crate::block_tests!(
        #[tokio::test(start_paused = true)]
        |layer| layer.store("own", Remote::new(Health::Up))
    );
}

fn rule() -> Rule {
    Rule::new("api", Quota::per_second(1), key::query("user").unwrap())
}

#[tokio::test(start_paused = true)]
async fn a_block_ends_on_time_and_no_flood_of_blocked_keys_evicts_it() {
    let memory = MemoryStore::builder().max_keys(1_000).clock(Clock::tokio());
    let layer = RateLimitLayer::from_rules([rule().block_for(secs(3_600))]).unwrap();
    let layer = layer.store("memory", memory.build().unwrap());
    let (handle, app) = (layer.handle(), app(layer));
    for other in 0..5_000 {
        if other == 2_500 {
            handle.block("api", "a", secs(60)).await.unwrap();
        }
        passes(&app, 2, &format!("/?user={other}"), &[]).await;
    }
    advance(secs(60) - ms(1)).await;
    assert_eq!(passes(&app, 1, "/?user=a", &[]).await, 0);
    advance(ms(1)).await;
    assert_eq!(passes(&app, 1, "/?user=a", &[]).await, 1);
}

#[tokio::test(start_paused = true)]
async fn in_an_outage_a_server_goes_by_what_it_last_heard_of_a_block() {
    let store = Remote::new(Health::Up);
    let server = |store| {
        RateLimitLayer::from_rules([rule()])
            .unwrap()
            .store("own", store)
    };
    let (handle, app) = (
        server(store.another_connection()).handle(),
        app(server(store.clone())),
    );
    for user in ["kept", "lifted"] {
        handle.block("api", user, secs(60)).await.unwrap();
        assert_eq!(passes(&app, 1, &format!("/?user={user}"), &[]).await, 0);
    }
    handle.reset("api", "lifted").await.unwrap();
    assert_eq!(passes(&app, 1, "/?user=lifted", &[]).await, 1);

    store.set(Health::Down);
    assert_eq!(passes(&app, 1, "/?user=kept", &[]).await, 0);
    assert_eq!(passes(&app, 1, "/?user=lifted", &[]).await, 1);
    advance(secs(61)).await;
    assert_eq!(passes(&app, 1, "/?user=kept", &[]).await, 1);
}

#[tokio::test]
async fn a_shadow_rule_only_counts_a_block_and_an_unlimited_key_is_an_error() {
    let table = TierTable::new();
    table.insert("vip", Tier::unlimited());
    let layer = RateLimitLayer::from_rules([rule().tier_table(&table).shadow()]).unwrap();
    let (handle, app) = (layer.handle(), app(layer));
    handle.block("api", "a", secs(60)).await.unwrap();
    assert_eq!(passes(&app, 1, "/?user=a", &[]).await, 1);
    handle.replace_rules([rule()]).unwrap();
    assert_eq!(passes(&app, 1, "/?user=a", &[]).await, 0);

    let table = TierTable::new();
    table.insert("vip", Tier::unlimited());
    handle.replace_rules([rule().tier_table(&table)]).unwrap();
    let error = handle.block("api", "vip", secs(60)).await.unwrap_err();
    assert!(error.to_string().contains("unlimited") && !error.is_outage());
    assert!(
        handle
            .block("other", Key::global(), secs(60))
            .await
            .is_err()
    );
}

#[tokio::test(start_paused = true)]
async fn retries_do_not_extend_a_block() {
    for (quota, block, lasts) in [
        (Quota::per_second(1), 60, 60),
        (Quota::per_minute(1), 7, 60),
    ] {
        let app = app(layer([per_user("login", quota).block_for(secs(block))]));
        call(&app, "/", ALICE).await;
        for left in (1..=lasts).rev() {
            assert_eq!(
                call(&app, "/", ALICE).await.header("retry-after"),
                left.to_string()
            );
            tokio::time::advance(secs(1)).await;
        }
        assert_eq!(call(&app, "/", ALICE).await.status, 200);
    }
}
