//! Loading the keys that verify tokens, and keeping them current.

use std::fs;

use serde_json::json;
use tokio::time::sleep;

use crate::{
    key_server::KeyServer,
    support::{
        eventually,
        http::fetch,
        issuer::{Issuer, claims},
        ms,
        nginx::Nginx,
        process::{free_port, make_certificate},
        secs,
        weir::Weir,
    },
    verified_tokens::{app, example, has_claims},
};

#[tokio::test(flavor = "multi_thread")]
async fn keys_of_each_kind_work_from_a_file_that_is_read_again() {
    let (mut issuer, app, dir) = (Issuer::start(), app(), tempfile::TempDir::new().unwrap());
    let (file, algorithms) = (
        dir.path().join("keys.json"),
        [
            "RS256", "RS512", "PS256", "ES256", "ES384", "EdDSA", "HS256",
        ],
    );
    let mut set = algorithms.map(|it| issuer.key(it, it));
    (set[1]["alg"], set[2]["alg"]) = ("RS512".into(), "PS256".into());
    fs::write(&file, json!({ "keys": set }).to_string()).unwrap();
    let config = example(file.to_str().unwrap())
        .replace("jwt:billing.plan", "jwt:https://app.example/billing.plan");
    let weir = Weir::start(&app.url(""), &config);
    let mut tokens = Vec::new();
    for (algorithm, header) in algorithms
        .into_iter()
        .flat_map(|it| [(it, json!({ "kid": it, "at": 1 })), (it, json!({}))])
    {
        let plan =
            json!({ "sub": algorithm, "https://app.example/billing": { "plan": ["old", "team"] } });
        tokens.push(issuer.sign(algorithm, algorithm, &header, &claims(&plan)));
        let reply = fetch(&weir.url("/"), &[("authorization", tokens.last().unwrap())]).await;
        assert_eq!(
            reply.header("x-ratelimit-limit"),
            "100",
            "{algorithm}, {header}"
        );
    }

    fs::write(&file, "{").unwrap();
    weir.reload(&config).await;
    eventually("it has found the file broken", async || {
        weir.log().contains("keeping the last key set")
    })
    .await;
    assert!(has_claims(&weir, &tokens[0]).await);
    fs::write(&file, json!({ "keys": set[1..] }).to_string()).unwrap();
    eventually("the first key is gone", async || {
        !has_claims(&weir, &tokens[0]).await
    })
    .await;
    assert!(has_claims(&weir, &tokens[2]).await);
    weir.reload(&config.replace("audience = \"api\"", "audience = \"other\""))
        .await;
    assert!(!has_claims(&weir, &tokens[2]).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_last_good_keys_outlive_failed_fetches_and_clients_cannot_hurry_those() {
    let mut issuer = Issuer::start();
    let (set, token) = (
        json!({ "keys": [issuer.key("key", "RS256")] }),
        issuer.bearer("key", &json!({ "sub": "ann" })),
    );
    let (app, keys) = (app(), KeyServer::start(&[]));
    keys.answer(503, "");
    let config = example(&keys.server.url("/keys?secret=s3cret"));
    let weir = Weir::start(&app.url(""), &config);
    assert!(!has_claims(&weir, &token).await && weir.log().contains("starting without a key set"));
    keys.answer(200, &set);
    eventually("the keys have come", async || {
        has_claims(&weir, &token).await
    })
    .await;

    keys.answer(
        200,
        json!({ "keys": [issuer.key("other", "RS256")] }).to_string() + &" ".repeat(1 << 20),
    );
    let before = keys.fetches();
    for number in 0..100 {
        let forged = issuer.sign(
            "key",
            "RS256",
            &json!({ "kid": number.to_string() }),
            &claims(&json!({})),
        );
        assert!(!has_claims(&weir, &forged).await);
        sleep(ms(10)).await;
    }
    sleep(secs(1)).await;
    assert!(
        (1..=4).contains(&(keys.fetches() - before)),
        "{}",
        keys.fetches() - before
    );
    assert!(has_claims(&weir, &token).await);

    // A reload to an address that fails is refused, and no redirect is followed.
    let moved = KeyServer::start(&[]);
    moved.answer(302, &set);
    weir.reload(&example(&moved.server.url("/"))).await;
    assert!(weir.log().contains("it answered 302") && has_claims(&weir, &token).await);
    assert!(moved.fetches() == 1 && !weir.log().contains("s3cret"));
}

#[tokio::test(flavor = "multi_thread")]
async fn withdrawing_the_only_key_stops_its_tokens() {
    let mut issuer = Issuer::start();
    let (app, keys) = (app(), KeyServer::start(&[issuer.key("key", "RS256")]));
    let config = example(&keys.server.url("/"));
    let weir = Weir::start(&app.url(""), &config);
    let token = issuer.bearer("key", &json!({ "sub": "ann" }));
    assert!(has_claims(&weir, &token).await);
    keys.answer(200, json!({ "keys": [] }));
    weir.reload(&config).await;
    eventually("the key is gone", async || !has_claims(&weir, &token).await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn over_https_the_key_servers_certificate_is_checked() {
    let (mut issuer, app, port) = (Issuer::start(), app(), free_port());
    let [dir, other] = [(); 2].map(|()| tempfile::TempDir::new().unwrap());
    [&dir, &other]
        .into_iter()
        .for_each(|it| make_certificate(it.path()));
    let (set, folder) = (
        json!({ "keys": [issuer.key("key", "RS256")] }),
        dir.path().display(),
    );
    let server = format!(
        "server {{ listen 127.0.0.1:{port} ssl; ssl_certificate {folder}/cert.pem; ssl_certificate_key {folder}/key.pem; return 200 '{set}'; }}"
    );
    let (_keys, token) = (
        Nginx::start(&server, port),
        issuer.bearer("key", &json!({ "sub": "ann" })),
    );
    for (roots, is_trusted) in [(&dir, true), (&other, false)] {
        let mut command = crate::weir();
        command
            .env("SSL_CERT_FILE", roots.path().join("cert.pem"))
            .env_remove("SSL_CERT_DIR");
        let weir = Weir::launch(
            command,
            &app.url(""),
            &example(&format!("https://127.0.0.1:{port}/")),
        );
        assert_eq!(
            has_claims(&weir, &token).await,
            is_trusted,
            "{}",
            weir.log()
        );
    }
}
