//! Caps on requests in flight, set in the file.

use futures_util::future::join_all;
use tower_weir::config::Config;

use crate::{
    common::load,
    support::{http::call, secs},
};

#[tokio::test(start_paused = true)]
async fn a_cap_in_a_file_can_queue() {
    let rule = "[[rule]]\nname = 'a'\nkey = 'global'\nmax_in_flight = 1\noverload = 'delay'\nmax_wait = '2500ms'\npriority = 'high'";
    let layer = rule.parse::<Config>().unwrap().layer().await.unwrap();
    let app =
        (axum::Router::new().fallback(async || tokio::time::sleep(secs(1)).await)).layer(layer);
    let replies = join_all((0..4).map(|_| call(&app, "/", &[]))).await;
    let statuses: Vec<_> = replies.iter().map(|reply| reply.status).collect();
    assert_eq!(statuses, [200, 200, 200, 429]);
}

#[tokio::test(start_paused = true)]
async fn a_cap_takes_tiers_and_can_be_shared_but_then_cannot_adapt() {
    let file = |fields: &str| {
        format!(
            "[[rule]]\nname = 'jobs'\nkey = 'bearer'\nmax_in_flight = 2\n{fields}\n\
             [[rule.tier]]\nkeys = ['pro']\nmax_in_flight = 5\n[[rule.tier]]\nkeys = ['staff']\nlimit = 'unlimited'\n"
        )
    };
    for (fields, words) in [
        ("", "get 5 in flight"),
        ("shared = true", "each server has a cap of its own"),
    ] {
        let config: Config = file(fields).parse().unwrap();
        assert!(config.to_string().contains(words), "{config}");
        let app = crate::support::caps::endless(config.layer().await.unwrap());
        let held =
            join_all(["free", "pro", "staff"].map(|it| crate::support::caps::hold(&app, it, 9)))
                .await;
        assert_eq!(held.iter().map(Vec::len).collect::<Vec<_>>(), [2, 5, 9]);
    }
    for (text, why) in [
        (
            file("shared = true\nmin_in_flight = 1"),
            "a shared cap cannot",
        ),
        (file("shared = true\nfair_by = 'ip'"), "a shared cap cannot"),
        (file("min_in_flight = 1"), "one size for all"),
        (file("") + "max_in_flight = 9", "either `max_in_flight`"),
        (
            file("").replace("'unlimited'", "'9/s'"),
            "this rule is a cap",
        ),
        (file("").replace("= 5", "= 5\nburst = 9"), "no burst"),
    ] {
        let error = load(text.as_bytes()).unwrap_err();
        assert!(error.contains(why), "{error}");
    }
}
