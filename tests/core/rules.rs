//! Rules, tiers, costs and live changes.

use axum::{Router, extract::Path, routing::get};
use futures_util::future::join_all;
use http::StatusCode;
use tower_weir::{
    InFlight, Key, ManualClock, MissingKey, Overload, Quota, RateLimitLayer, Rule, Tier, TierTable,
    key,
};

use crate::support::{
    algorithms,
    http::{app, call, passes},
    ms, secs, yearly,
};

const ALICE: &[(&str, &str)] = &[("user", "alice")];
const BOB: &[(&str, &str)] = &[("user", "bob")];

fn per_user(name: &str, quota: Quota) -> Rule {
    Rule::new(name, quota, key::header("user").unwrap())
}

fn layer(rules: impl IntoIterator<Item = Rule>) -> RateLimitLayer {
    RateLimitLayer::from_rules(rules).unwrap()
}

/// `/{status}/{millis}` answers with that status after that long.
fn scripted(layer: RateLimitLayer) -> Router {
    let handler = async |Path((status, millis)): Path<(u16, u64)>| {
        tokio::time::sleep(ms(millis)).await;
        StatusCode::from_u16(status).unwrap()
    };
    Router::new()
        .route("/{status}/{millis}", get(handler))
        .layer(layer)
}

#[tokio::test(start_paused = true)]
async fn a_refusal_by_one_rule_charges_no_other_and_is_named() {
    for shared in algorithms(Quota::per_minute(5)) {
        let app = app(layer([
            Rule::new("all", shared, key::global()),
            per_user("user", Quota::per_minute(2)),
        ]));
        assert_eq!(passes(&app, 20, "/", ALICE).await, 2);
        assert_eq!(
            call(&app, "/", ALICE).await.json()["violated-policies"],
            serde_json::json!(["user"])
        );
        assert_eq!(passes(&app, 20, "/", BOB).await, 2);
        assert_eq!(
            passes(&app, 20, "/", &[("user", "carol")]).await,
            1,
            "{shared}"
        );
        assert_eq!(
            call(&app, "/", BOB).await.json()["violated-policies"],
            serde_json::json!(["all", "user"])
        );
    }
}

#[tokio::test(start_paused = true)]
async fn several_quotas_on_a_key_all_hold() {
    let app = app(layer([
        per_user("api", Quota::per_second(5)).quota(Quota::per_minute(12).fixed_window())
    ]));
    for (expected, policy) in [(5, "api-1s"), (5, "api-1s"), (2, "api-60s")] {
        assert_eq!(passes(&app, 9, "/", ALICE).await, expected);
        assert_eq!(
            call(&app, "/", ALICE).await.json()["violated-policies"],
            serde_json::json!([policy])
        );
        tokio::time::advance(secs(1)).await;
    }
}

#[tokio::test]
async fn paths_match_in_axums_syntax_and_in_every_spelling() {
    let cases: [(&str, &[&str], &[&str]); 6] = [
        (
            "/login",
            &[
                "/login",
                "/login/",
                "//login",
                "/%6cogin",
                "/a/../login",
                "/./login?x",
                "/a/%2e%2e/login",
                "/%2flogin",
                "/../login",
                "/login;x=1",
                "/x/..;/login",
                "/a\\..\\login",
            ],
            &["/", "/logins", "/login/x", "/Login", "/%256cogin"],
        ),
        (
            "/api/{*rest}",
            &["/api/a", "/api/a/b/", "/api/..", "//api/a"],
            &["/api", "/apis/a"],
        ),
        (
            "/users/{id}/posts",
            &[
                "/users/1/posts",
                "/users/a%2Fb/posts",
                "//users/a%2Fb/posts",
                "/users//posts",
            ],
            &["/users/posts", "/users/1/2/posts"],
        ),
        (
            "/files/v{n}.json",
            &["/files/v1.json"],
            &["/files/v.json", "/files/1.json"],
        ),
        (
            "/{{a}}/caf\u{e9}",
            &["/%7Ba%7D/caf%C3%A9"],
            &["/a/caf%C3%A9"],
        ),
        ("/", &["/", "//", "/a/.."], &["/a"]),
    ];
    for (pattern, matching, others) in cases {
        let app = app(layer([
            Rule::new("closed", yearly(0), key::global()).path(pattern)
        ]));
        for (paths, status) in [(matching, 429), (others, 200)] {
            for path in paths {
                assert_eq!(
                    call(&app, path, &[]).await.status,
                    status,
                    "{path} against {pattern}"
                );
            }
        }
    }
}

#[tokio::test]
async fn every_matching_rule_applies_once() {
    let rule = |name, path| Rule::new(name, yearly(1), key::global()).path(path);
    let app = app(layer([
        rule("exact", "/a/b"),
        rule("capture", "/a/{x}"),
        rule("rest", "/{*rest}"),
        rule("other", "/c"),
    ]));
    assert_eq!(call(&app, "/a/b/", &[]).await.status, 200);
    assert_eq!(
        call(&app, "/a/b", &[]).await.json()["violated-policies"],
        serde_json::json!(["exact", "capture", "rest"])
    );
}

#[cfg(feature = "axum")]
#[tokio::test]
async fn paths_are_whole_under_nested_routers_and_get_covers_head() {
    let limit = || {
        layer([Rule::new("read", yearly(2), key::global())
            .path("/v1/items/{id}")
            .methods([http::Method::GET])])
    };
    let items = || Router::new().route("/items/{id}", get(|| async {}).post(|| async {}));
    for app in [
        Router::new().nest("/v1", items().layer(limit())),
        Router::new().nest("/v1", items()).layer(limit()),
    ] {
        for (target, status) in [
            ("/v1/items/1", 200),
            ("HEAD /v1/items/2", 200),
            ("HEAD /v1/items/3", 429),
            ("POST /v1/items/1", 200),
        ] {
            assert_eq!(call(&app, target, &[]).await.status, status, "{target}");
        }
    }
}

#[cfg(feature = "axum")]
#[tokio::test]
async fn requests_are_exempt_by_closure_or_network() {
    use crate::support::http::{from_peer, request, send};
    let office = key::ClientIp::new().within(["10.0.0.0/8"]).unwrap();
    let app = app(layer([Rule::new("closed", yearly(0), key::global())
        .exempt(office)
        .exempt(|req| req.uri.path() == "/health")]));
    for (peer, path, status) in [
        ("10.1.1.1", "/", 200),
        ("192.0.2.1", "/health", 200),
        ("192.0.2.1", "/", 429),
    ] {
        assert_eq!(
            send(&app, from_peer(peer, request(path, &[]))).await.status,
            status
        );
    }
}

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
async fn a_spell_under_a_shorter_period_does_not_refill_the_longer_quota() {
    const PRO: &[(&str, &str)] = &[("user", "alice"), ("pro", "1")];
    for long in algorithms(yearly(20)) {
        for short in algorithms(Quota::per_second(5)) {
            let rule = per_user("api", long)
                .tier(move |req| req.headers.contains_key("pro").then(|| short.into()));
            let layer = layer([rule]);
            let (handle, app) = (layer.handle(), app(layer));
            assert_eq!(passes(&app, 17, "/", ALICE).await, 17);
            for _ in 0..2 {
                passes(&app, 1, "/", PRO).await;
                tokio::time::sleep(secs(3)).await;
                assert_eq!(passes(&app, 9, "/", PRO).await, 5, "{long} to {short}");
                tokio::time::sleep(secs(3)).await;
            }
            assert_eq!(handle.peek("api", "alice").await.unwrap().remaining(), 3);
            assert_eq!(passes(&app, 9, "/", ALICE).await, 3, "{short} to {long}");

            passes(&app, 1, "/", PRO).await;
            handle.reset("api", "alice").await.unwrap();
            assert_eq!(passes(&app, 30, "/", ALICE).await, 20, "{long}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_quota_that_is_removed_and_put_back_keeps_its_count() {
    for quota in algorithms(yearly(20)) {
        let short = || per_user("api", Quota::per_second(50));
        let layer = layer([short().quota(quota)]);
        let (handle, app) = (layer.handle(), app(layer));
        assert_eq!(passes(&app, 17, "/", ALICE).await, 17);
        handle.replace_rules([short()]).unwrap();
        assert_eq!(passes(&app, 1, "/", ALICE).await, 1);
        tokio::time::sleep(secs(3)).await;
        assert_eq!(passes(&app, 2, "/", ALICE).await, 2);
        handle.replace_rules([short().quota(quota)]).unwrap();
        assert_eq!(passes(&app, 9, "/", ALICE).await, 3, "{quota}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_cost_is_adjusted_once_the_response_is_known() {
    for quota in algorithms(Quota::per_minute(1_000)) {
        let layer = layer([per_user("tokens", quota)
            .cost(|_| 300)
            .adjust(|response, _| response.status.as_u16().into())]);
        let (handle, app) = (layer.handle(), scripted(layer));
        for (path, status, remaining) in [
            ("/200/0", 200, 800),
            ("/450/0", 450, 350),
            ("/599/0", 599, 0),
            ("/200/0", 429, 0),
        ] {
            assert_eq!(call(&app, path, ALICE).await.status, status, "{quota}");
            assert_eq!(
                handle.peek("tokens", "alice").await.unwrap().remaining(),
                remaining,
                "{quota}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn of_fifty_parallel_wrong_passwords_five_reach_the_handler() {
    for quota in algorithms(Quota::per_minute(5)) {
        let app = scripted(layer([per_user("login", quota).count_only_failures()]));
        assert_eq!(
            passes(&app, 50, "/200/20", ALICE).await,
            50,
            "{quota}: successes are refunded"
        );
        let guesses = join_all((0..50).map(|_| call(&app, "/401/20", ALICE))).await;
        assert_eq!(
            guesses.iter().filter(|reply| reply.status == 401).count(),
            5,
            "{quota}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_late_refund_does_not_enlarge_the_next_window() {
    for quota in algorithms(Quota::per_second(5)) {
        let app = scripted(layer([per_user("login", quota).count_only_failures()]));
        let use_up_later = async {
            tokio::time::sleep(ms(2_500)).await;
            join_all((0..5).map(|_| call(&app, "/401/0", ALICE))).await
        };
        let (slow, failures) = tokio::join!(call(&app, "/200/2510", ALICE), use_up_later);
        assert!(slow.status == 200 && failures.iter().all(|reply| reply.status == 401));
        assert_eq!(call(&app, "/200/0", ALICE).await.status, 429, "{quota}");
    }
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
async fn adding_a_quota_refills_none_of_the_others() {
    for quota in algorithms(Quota::per_minute(10)) {
        let rule = || per_user("api", quota);
        let layer = layer([rule()]);
        let (handle, app) = (layer.handle(), app(layer));
        assert_eq!(passes(&app, 4, "/", ALICE).await, 4);
        handle
            .replace_rules([rule().quota(Quota::per_hour(100))])
            .unwrap();
        let standing = handle.peek("api", "alice").await.unwrap();
        assert_eq!((standing.limit(), standing.remaining()), (10, 6), "{quota}");
        assert_eq!(passes(&app, 4, "/", ALICE).await, 4);
        handle
            .replace_rules([rule()
                .quota(Quota::per_hour(100))
                .quota(Quota::per_day(500))
                .quota(Quota::per_second(50))])
            .unwrap();
        assert_eq!(passes(&app, 9, "/", ALICE).await, 2, "{quota}");
    }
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

#[tokio::test(start_paused = true)]
async fn a_log_under_a_shorter_period_counts_only_what_falls_within_it() {
    let rule = || per_user("api", Quota::per_hour(5).sliding_log());
    let layer = layer([rule().quota(Quota::per_day(100).sliding_log())]);
    let (handle, app) = (layer.handle(), app(layer));
    for count in [5, 5, 2] {
        tokio::time::advance(secs(3_600)).await;
        assert_eq!(passes(&app, count, "/", ALICE).await, count);
    }
    handle.replace_rules([rule()]).unwrap();
    assert_eq!(passes(&app, 9, "/", ALICE).await, 3);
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

#[tokio::test(start_paused = true)]
async fn a_grpc_error_counts_as_a_failure() {
    let handler = async |Path(code): Path<String>| [("grpc-status", code)];
    let app = Router::new()
        .route("/{code}", get(handler))
        .layer(layer([per_user("login", yearly(2)).count_only_failures()]));
    assert_eq!(passes(&app, 5, "/0", ALICE).await, 5);
    assert_eq!(passes(&app, 5, "/16", ALICE).await, 2);
}
