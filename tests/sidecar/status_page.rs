//! `weir top` and the status page.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::{
    admin::{TOKEN, ask, post, with_admin},
    open, start,
    support::{
        eventually,
        http::{Reply, fetch},
        process::{free_port, output},
        redis::Redis,
    },
};

const SECRET: &str = "<b>9-secret-secret-secret-secret</b>";

fn basic(password: &str) -> String {
    format!(
        "Basic {}",
        BASE64_STANDARD.encode(format!("ann:{password}"))
    )
}

async fn get(port: u16, path: &str) -> Reply {
    let url = format!("http://127.0.0.1:{port}{path}");
    fetch(&url, &[("authorization", &basic(TOKEN))]).await
}

async fn clients(port: u16, rule: &str) -> Value {
    let top = get(port, "/top").await.json();
    let mut rules = top["rules"].as_array().unwrap().iter();
    rules.find(|it| it["name"] == rule).unwrap()["clients"].clone()
}

#[tokio::test(flavor = "multi_thread")]
async fn top_shows_the_most_refused_first_with_addresses_whole_and_other_keys_masked() {
    let (weir, _upstream, port) = with_admin("");
    let bearer = format!("Bearer {SECRET}");
    for (path, headers, count) in [
        ("/api", &[("authorization", &*bearer)][..], 6),
        ("/api", &[], 3),
        ("/pair?user=secret", &[], 2),
    ] {
        for _ in 0..count {
            fetch(&weir.url(path), headers).await;
        }
    }
    let digest = |text: &str| {
        let digest = <sha2::Sha256 as sha2::Digest>::digest(text);
        digest[..6]
            .iter()
            .fold("sha256:".to_owned(), |all, byte| format!("{all}{byte:02x}"))
    };
    let expected = json!([
        { "client": format!("<b>9...</b> {}", digest(SECRET)), "requests": 6, "refused": 4 },
        { "client": "127.0.0.1", "requests": 3, "refused": 1 },
    ]);
    assert_eq!(clients(port, "api").await, expected);
    assert_eq!(
        clients(port, "pair").await[0]["client"],
        format!("127.0.0.1, {}", digest("secret"))
    );

    let file = std::fs::read_to_string(weir.path("weir.toml")).unwrap();
    weir.reload(&file[weir.header.len()..].replace("'2/h'", "'3/h'"))
        .await;
    assert_eq!(clients(port, "api").await, expected, "a reload keeps them");

    let (said, page) = (output(&mut ask(&weir, "top")), get(port, "/").await);
    assert!(
        said.contains("Rule \"login\": no requests.") && said.contains("<b>9...</b> sha256:"),
        "{said}"
    );
    assert!(
        page.text().contains("&lt;b&gt;9...&lt;/b&gt; sha256:")
            && page.text().contains("3 per hour")
    );
    assert!(![&said, page.text()].concat().contains("secret"));
    assert!(
        ["<script", "http://", "https://", "src="]
            .iter()
            .all(|it| !page.text().contains(it))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_browsers_password_opens_only_what_changes_nothing() {
    let (weir, _upstream, port) = with_admin("");
    for path in ["/", "/top"] {
        let url = format!("http://127.0.0.1:{port}{path}");
        for wrong in [
            "",
            "Basic !",
            &basic(""),
            &basic(&TOKEN[1..]),
            &format!("Basic {TOKEN}"),
        ] {
            let reply = fetch(&url, &[("authorization", wrong)]).await;
            assert!(reply.status == 401 && reply.header("www-authenticate").starts_with("Basic"));
        }
        let reply = fetch(&url, &[("authorization", &format!("Bearer {TOKEN}"))]).await;
        assert_eq!(
            (reply.status, &*reply.header("cache-control")),
            (200, "no-store")
        );
        assert_eq!(post(port, path, &basic(TOKEN), "").await.status, 405);
    }
    let question = r#"{"rule": "api", "key": "a", "for": "1h"}"#;
    assert_eq!(
        post(port, "/block", &basic(TOKEN), question).await.status,
        401
    );
    weir.reload(&format!("admin = '127.0.0.1:{port}'")).await;
    assert_eq!(
        [get(port, "/").await.status, get(port, "/top").await.status],
        [404; 2]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_page_shows_caps_waiters_and_a_store_that_fails() {
    let (port, mut redis) = (free_port(), Redis::start());
    let cap = |name, shared| {
        format!(
            "[[rule]]\nname = '{name}'\nkey = 'query:{name}'\nmissing_key = 'skip'\nmax_in_flight = 2\nshared = {shared}\noverload = 'delay'\nmax_wait = '1min'\n"
        )
    };
    let (weir, _upstream) = start(&format!(
        "admin = '127.0.0.1:{port}'\nadmin_token = '{TOKEN}'\n[store]\nredis = '{}'\ndeadline = '10s'\n{}{}",
        redis.url(),
        cap("local", false),
        cap("shared", true),
    ));
    let mut held = Vec::new();
    for name in [
        "local", "local", "local", "shared", "shared", "shared", "shared",
    ] {
        held.push(
            open(
                &weir,
                &format!("GET /sleep/60000?{name}=a HTTP/1.1\r\nHost: a\r\n\r\n"),
            )
            .await,
        );
    }
    let shows = async |texts: &[&str]| {
        eventually(texts[0], async || {
            let page = get(port, "/").await;
            texts.iter().all(|it| page.text().contains(it))
        })
        .await;
    };
    shows(&[
        "2 in flight, and 1 waiting",
        "2 in flight, and 2 waiting",
        "waiting: 3,",
        "is healthy",
    ])
    .await;
    redis.process.kill();
    shows(&["The store is failing"]).await;
    drop(held);
    eventually("the caps are empty", async || {
        get(port, "/")
            .await
            .text()
            .matches("0 in flight, and 0 waiting")
            .count()
            == 2
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_in_shadow_mode_refuses_nothing_and_shows_whom_it_would() {
    let (weir, _upstream, port) = with_admin("shadow = true\n");
    for _ in 0..3 {
        assert_eq!(fetch(&weir.url("/login"), &[]).await.status, 200);
    }
    assert_eq!(
        clients(port, "login").await,
        json!([{ "client": "127.0.0.1", "requests": 3, "refused": 2 }])
    );
    let said = output(crate::weir().arg("check").arg(weir.path("weir.toml")));
    assert!(said.contains("The whole file is in shadow mode"), "{said}");

    let file = std::fs::read_to_string(weir.path("weir.toml")).unwrap();
    weir.reload(&file[weir.header.len()..].replace("shadow = true", ""))
        .await;
    assert_eq!(fetch(&weir.url("/login"), &[]).await.status, 429);
}
