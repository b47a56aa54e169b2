//! Setting rules up: which are refused, and which of the layer's settings they inherit.

use tower_weir::{InFlight, MissingKey, Overload, Quota, RateLimitLayer, Rule, key};

use crate::{
    common::{ALICE, layer, per_user},
    support::{
        http::{app, call, passes},
        secs, yearly,
    },
};

#[test]
fn bad_rules_are_refused_with_the_fix() {
    let rule = |name| per_user(name, yearly(1));
    let cases = [
        (vec![rule("a"), rule("a")], "rename one"),
        (vec![rule("a\r\nb")], "printable ASCII"),
        (vec![rule("a").path("login")], "start it with '/'"),
        (vec![rule("a").path("/users/:id")], "{name}, not :name"),
        (vec![rule("a").path("/api/*")], "{*rest}, not *"),
        (vec![rule("a").path("/{*rest}/x")], "at the end"),
        (vec![rule("a").quota(yearly(2))], "same period"),
        (
            vec![rule("a").overload(Overload::shed()).block_for(secs(1))],
            "block higher priorities",
        ),
        (
            vec![Rule::in_flight("a", InFlight::adaptive(1..=9), key::global()).tier(|_| None)],
            "second rule",
        ),
        (
            vec![Rule::in_flight("a", InFlight::max(1), key::global()).block_for(secs(1))],
            "second rule",
        ),
    ];
    for (rules, fix) in cases {
        let error = RateLimitLayer::from_rules(rules).unwrap_err().to_string();
        assert!(
            error.starts_with("rule \"a") && error.contains(fix),
            "{error}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn the_layers_choices_reach_new_rules_that_do_not_make_their_own() {
    let rule = |name: &str| per_user(name, Quota::per_minute(1)).path(format!("/{name}"));
    let layer = layer([rule("old")])
        .overload(Overload::delay(secs(120)))
        .missing_key(MissingKey::Refuse);
    let own = rule("own")
        .overload(Overload::reject())
        .missing_key(MissingKey::Skip);
    layer.handle().replace_rules([rule("new"), own]).unwrap();
    let app = app(layer);
    for (path, passed, keyless) in [("/new", 2, 400), ("/own", 1, 200)] {
        assert_eq!(passes(&app, 2, path, ALICE).await, passed);
        assert_eq!(call(&app, path, &[]).await.status, keyless);
    }
}

#[tokio::test(start_paused = true)]
async fn a_rule_that_blocks_does_not_take_up_the_layers_shedding() {
    let rule = per_user("login", yearly(4)).block_for(secs(600));
    let app = app(layer([rule]).overload(Overload::shed()));
    assert_eq!(passes(&app, 9, "/", ALICE).await, 4);
    assert_eq!(call(&app, "/", ALICE).await.status, 429);
}
