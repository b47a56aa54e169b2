//! Rules in shadow mode, which count but refuse nothing.

use tower_weir::{InFlight, Overload, Quota, Rule, key};

use crate::{
    common::{ALICE, layer, per_user},
    support::{
        http::{app, call, passes},
        refunds::{Logins, login},
        secs, yearly,
    },
};

#[tokio::test(start_paused = true)]
async fn a_shadow_rule_counts_but_affects_nothing() {
    let shadow = per_user("trial", Quota::per_minute(2))
        .overload(Overload::delay(secs(600)))
        .shadow();
    let capped = Rule::in_flight("trial-cap", InFlight::max(0), key::global()).shadow();
    let layer = layer([shadow, capped, per_user("real", Quota::per_minute(5))]);
    let (handle, app, start) = (layer.handle(), app(layer), tokio::time::Instant::now());
    assert_eq!(
        call(&app, "/", ALICE).await.header("x-ratelimit-remaining"),
        "4"
    );
    assert_eq!(handle.peek("trial", "alice").await.unwrap().remaining(), 1);
    assert_eq!(passes(&app, 9, "/", ALICE).await, 4);
    assert_eq!(start.elapsed(), secs(0));
}

#[tokio::test(start_paused = true)]
async fn a_shadow_rule_that_blocks_keeps_its_counts_for_going_live() {
    let rule = || login(yearly(5)).block_for(secs(900));
    let logins = Logins::new(&|layer| layer, rule().shadow());
    assert_eq!(logins.passes(3, 200).await, 3);
    logins.handle.replace_rules([rule()]).unwrap();
    assert_eq!(logins.passes(5, 200).await, 2);
}
