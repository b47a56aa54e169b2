//! Blocking a client by hand, with `weir block`.

use crate::{
    admin::{TOKEN, ask, post, with_admin},
    complaint,
    support::{http::fetch, process::output, redis::Redis},
};

#[tokio::test(flavor = "multi_thread")]
async fn a_block_reaches_every_replica_outlives_a_reload_and_is_lifted_by_a_reset() {
    let redis = Redis::start();
    let store = format!(
        "[store]\nredis = '{}'\nnamespace = 'a'\ndeadline = '10s'\n",
        redis.url()
    );
    let ((one, _a, port), (other, _b, _)) = (with_admin(&store), with_admin(&store));
    let status = async || {
        fetch(
            &other.url("/api"),
            &[("authorization", "Bearer secret-key")],
        )
        .await
        .status
    };
    assert_eq!(status().await, 200);
    let said = output(&mut ask(&one, "block api secret-key --for 1h"));
    assert!(
        said.starts_with("Blocked. An operator's block ends in"),
        "{said}"
    );
    assert_eq!(status().await, 429);

    let file = std::fs::read_to_string(other.path("weir.toml")).unwrap();
    other
        .reload(&file[other.header.len()..].replace(", '1000/month'", ""))
        .await;
    assert_eq!(status().await, 429);
    assert!(output(&mut ask(&other, "usage api secret-key")).starts_with("Blocked."));
    assert!(
        output(&mut ask(&one, "block api secret-key --for 0"))
            .contains("Not blocked.\n1000 per month: 1 used")
    );
    output(&mut ask(&one, "block api secret-key --for 7d"));
    output(&mut ask(&other, "reset api secret-key"));
    assert_eq!(status().await, 200);

    for (words, why) in [
        ("block api secret-vip --for 1h", "unlimited"),
        ("block cap global --for 1h", "no rule with"),
        ("block api a --for soon", "`for`"),
        ("block api a", "--for"),
        ("block api sk-l...6789 --for 1h", "masks"),
        ("block api sha256:07b2d1335cfe --for 1h", "masks"),
    ] {
        assert!(complaint(&mut ask(&one, words)).contains(why), "{words}");
    }
    let token = format!("Bearer {TOKEN}");
    for (path, question) in [
        ("/block", r#"{"rule": "api", "key": "a"}"#),
        ("/reset", r#"{"rule": "api", "key": "a", "for": "1h"}"#),
    ] {
        assert_eq!(post(port, path, &token, question).await.status, 400);
    }
    assert!(one.log().contains("has blocked a key") && !one.log().contains("secret"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_that_everyone_shares_is_blocked_only_by_that_name() {
    let rule = "[[rule]]\nname = 'all'\nkey = 'global'\nfair_by = 'query:user'\nlimit = '100/s'\n";
    let (weir, _upstream, _) = with_admin(rule);
    assert!(complaint(&mut ask(&weir, "block all ann --for 1h")).contains("shuts them all out"));
    assert_eq!(fetch(&weir.url("/?user=bob"), &[]).await.status, 200);
    output(&mut ask(&weir, "block all everyone --for 1h"));
    assert_eq!(fetch(&weir.url("/?user=bob"), &[]).await.status, 429);
}

#[tokio::test(flavor = "multi_thread")]
async fn by_names_the_field_that_a_client_is_counted_by() {
    let rule = |name, fallback| {
        format!(
            "[[rule]]\nname = '{name}'\npath = '/{name}'\nkey = 'query:id'\nfallback_key = '{fallback}'\nlimit = '9/h'\n"
        )
    };
    let (weir, _upstream, _) = with_admin(&(rule("a", "query:old") + &rule("b", "ip")));
    for (words, blocked, other) in [
        ("a ann --by fallback_key", "/a?old=ann", "/a?id=ann"),
        ("a bob", "/a?id=bob", "/a?old=bob"),
        ("b 127.0.0.1 --by key", "/b?id=127.0.0.1", "/b"),
    ] {
        output(&mut ask(&weir, &format!("block {words} --for 1h")));
        assert_eq!(fetch(&weir.url(blocked), &[]).await.status, 429, "{words}");
        assert_eq!(fetch(&weir.url(other), &[]).await.status, 200, "{words}");
    }
    let said = complaint(&mut ask(&weir, "usage login 192.0.2.1 --by fallback_key"));
    assert!(said.contains("has no `fallback_key`"), "{said}");
}
