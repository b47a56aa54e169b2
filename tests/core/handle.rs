//! The `Handle`, which reads and changes a layer while it runs.

use futures_util::future::join_all;
use tower_weir::{Key, ManualClock, Quota, RateLimitLayer, key};

use crate::{
    common::{ALICE, BOB, layer, per_user},
    support::{
        http::{app, call, passes},
        secs, yearly,
    },
};

#[tokio::test(start_paused = true)]
async fn a_handle_looks_at_and_resets_one_key() {
    let layer = layer([per_user("api", Quota::per_minute(3)).block_for(secs(600))]);
    let (handle, app) = (layer.handle(), app(layer));
    assert_eq!(
        (
            passes(&app, 4, "/", ALICE).await,
            passes(&app, 1, "/", BOB).await
        ),
        (3, 1)
    );
    assert_eq!(
        handle.peek("api", "alice").await.unwrap().reset_after(),
        secs(600)
    );
    handle.reset("api", "alice").await.unwrap();
    assert_eq!(
        (
            passes(&app, 4, "/", ALICE).await,
            passes(&app, 4, "/", BOB).await
        ),
        (3, 2)
    );
    assert!(
        handle
            .reset("typo", "alice")
            .await
            .unwrap_err()
            .to_string()
            .contains("typo")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn replacing_rules_under_load_keeps_the_counters_of_names_that_stay() {
    let rules = |round: u32| {
        [
            per_user(&format!("new-{round}"), yearly(9_999)),
            per_user("stays", yearly(1_000)),
        ]
    };
    let layer = layer(rules(0));
    let (handle, app) = (layer.handle(), app(layer));
    let load = [(); 4].map(|()| {
        let app = app.clone();
        tokio::spawn(async move { passes(&app, 500, "/", ALICE).await })
    });
    for round in 1.. {
        handle.replace_rules(rules(round)).unwrap();
        if load.iter().all(|task| task.is_finished()) {
            break;
        }
    }
    assert_eq!(
        join_all(load)
            .await
            .into_iter()
            .map(Result::unwrap)
            .sum::<usize>(),
        1_000
    );
    assert!(handle.replace_rules([per_user("", yearly(9))]).is_err());
    assert_eq!(
        call(&app, "/", ALICE).await.status,
        429,
        "the old rules stay in force"
    );
}

#[tokio::test]
async fn a_handle_follows_later_settings_but_not_those_on_a_clone() {
    let layer = RateLimitLayer::new(Quota::per_day(3), key::global());
    let handle = layer.handle();
    let layer = layer.clock(ManualClock::new());
    let apart = layer.clone().clock(ManualClock::new());
    assert_eq!(passes(&app(layer), 1, "/", &[]).await, 1);
    assert_eq!(passes(&app(apart), 3, "/", &[]).await, 3);
    let standing = handle.peek("default", Key::global()).await.unwrap();
    assert_eq!(standing.remaining(), 2);
}
