//! Seeing and resetting one client through the admin listener.

use std::{
    io::Write,
    process::{Command, Stdio},
};

use axum::body::Body;
use http::Request;

use crate::{
    complaint, refusal_of, start,
    support::{
        http::{Reply, Server, client, fetch},
        process::{free_port, output},
        redis::Redis,
        weir::Weir,
    },
};

pub(crate) const TOKEN: &str = "a-long-and-secret-token";

const RULES: &str = "
[[rule]]
name = 'login'
path = '/login'
limit = '1/h'
block_for = '2h'

[[rule]]
name = 'api'
path = '/api'
key = 'bearer'
fallback_key = 'ip'
limit = ['2/h', '1000/month']
[[rule.tier]]
keys = 'secret-vip'
limit = 'unlimited'

[[rule]]
name = 'pair'
path = '/pair'
key = ['ip', 'query:user']
ignore_key_case = true
limit = '1/h'

[[rule]]
name = 'cap'
key = 'global'
max_in_flight = 100
";

pub(crate) fn with_admin(store: &str) -> (Weir, Server, u16) {
    let port = free_port();
    let (weir, upstream) = start(&format!(
        "admin = '127.0.0.1:{port}'\nadmin_token = '{TOKEN}'\n{store}{RULES}"
    ));
    (weir, upstream, port)
}

pub(crate) fn ask(weir: &Weir, words: &str) -> Command {
    let (mut command, mut words) = (crate::weir(), words.split(' '));
    command
        .args(words.next())
        .arg("--config")
        .arg(weir.path("weir.toml"))
        .args(words);
    command
}

pub(crate) async fn post(port: u16, path: &str, authorization: &str, body: &str) -> Reply {
    let request = Request::post(format!("http://127.0.0.1:{port}{path}"))
        .header("authorization", authorization);
    Reply::read(
        client(false)
            .request(request.body(Body::from(body.to_owned())).unwrap())
            .await
            .unwrap(),
    )
    .await
}

#[tokio::test(flavor = "multi_thread")]
async fn an_operator_sees_and_unblocks_one_client_in_memory_and_on_redis() {
    let redis = Redis::start();
    for store in [
        String::new(),
        format!("[store]\nredis = '{}'\ndeadline = '10s'\n", redis.url()),
    ] {
        let (weir, _upstream, _) = with_admin(&store);
        let says = |words| output(&mut ask(&weir, words));
        let status = async |path, headers: &[_]| fetch(&weir.url(path), headers).await.status;

        assert_eq!(
            [status("/login", &[]).await, status("/login", &[]).await],
            [200, 429]
        );
        let usage = says("usage login 127.0.0.1");
        assert!(
            usage.starts_with("Blocked.") && usage.contains("1 used, 0 remaining"),
            "{usage}"
        );
        assert_eq!(
            says("usage login 192.0.2.1"),
            "1 per hour: 0 used, 1 remaining.\n"
        );
        assert_eq!(
            says("reset login 127.0.0.1"),
            "Reset.\n1 per hour: 0 used, 1 remaining.\n"
        );
        assert_eq!(status("/login", &[]).await, 200);

        for headers in [&[("authorization", "Bearer secret-key")][..]; 2]
            .into_iter()
            .chain([&[][..]])
        {
            assert_eq!(status("/api", headers).await, 200);
        }
        let mut piped = ask(&weir, "usage api -")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        piped
            .stdin
            .take()
            .unwrap()
            .write_all(b"secret-key\r\n")
            .unwrap();
        let usage = String::from_utf8(piped.wait_with_output().unwrap().stdout).unwrap();
        assert!(
            usage.starts_with("1000 per month: 2 used, 998 remaining")
                && !usage.contains("Blocked"),
            "{usage}"
        );
        assert!(says("usage api 127.0.0.1").contains("1 used, 999 remaining"));
        assert_eq!(says("usage api secret-vip"), "Unlimited.\n");

        assert_eq!(status("/pair?user=Ann", &[]).await, 200);
        says("reset pair 127.0.0.1 ANN");
        assert_eq!(status("/pair?user=ann", &[]).await, 200);

        for (words, why) in [
            ("usage cap global", "no rule with"),
            ("reset login ann", "addresses"),
            ("usage pair a", "each part"),
        ] {
            assert!(complaint(&mut ask(&weir, words)).contains(why));
        }
        assert!(weir.log().contains("has reset a key") && !weir.log().contains("secret"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_routes_need_the_token_and_a_small_body_and_go_with_the_token() {
    let (weir, _upstream, port) = with_admin("");
    let (right, question) = (
        format!("bearer {TOKEN}"),
        r#"{"rule": "api", "key": "secret-key"}"#,
    );
    for path in ["/usage", "/reset"] {
        for wrong in [
            "",
            TOKEN,
            "Bearer ",
            &format!("Basic  {TOKEN}"),
            &format!("{right}x"),
            &right[..20],
        ] {
            let reply = post(port, path, wrong, question).await;
            assert_eq!(
                (reply.status, &*reply.header("www-authenticate")),
                (401, "Bearer")
            );
        }
        assert_eq!(
            post(port, path, &right, question).await.json()["quotas"][1]["remaining"],
            2
        );
        assert_eq!(
            post(port, path, &right, &" ".repeat(8_193)).await.status,
            413
        );
        for bad in [
            "",
            r#""secret-key""#,
            r#"{"rule": "login", "key": "secret-key"}"#,
        ] {
            let reply = post(port, path, &right, bad).await;
            assert!(reply.status == 400 && !reply.text().contains("secret"));
        }
        let url = format!("http://127.0.0.1:{port}{path}");
        assert_eq!(fetch(&url, &[("authorization", &right)]).await.status, 405);
        assert!(
            fetch(&weir.url(path), &[])
                .await
                .text()
                .starts_with("GET /"),
            "the proxy has no such route"
        );
    }
    weir.reload(&format!("admin = '127.0.0.1:{port}'\n{RULES}"))
        .await;
    assert_eq!(post(port, "/reset", &right, question).await.status, 404);
    assert!(complaint(&mut ask(&weir, "usage api a")).contains("has no `admin_token`"));
}

#[test]
fn a_token_that_is_short_or_has_no_listener_is_refused_and_not_shown() {
    for (config, why) in [
        (
            "admin = '127.0.0.1:0'\nadmin_token = 'secret-15-chars'".to_owned(),
            "too short",
        ),
        (format!("admin_token = '{TOKEN}'"), "add one"),
        (format!("admin_token = ['{TOKEN}']"), "line 3"),
    ] {
        let said = refusal_of(&config);
        assert!(said.contains(why) && !said.contains("secret"), "{said}");
    }
}
