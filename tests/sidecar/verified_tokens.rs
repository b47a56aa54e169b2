//! Rules that read the claims of verified tokens.

use axum::Router;
use serde_json::{Value, json};
use tokio::task::block_in_place;

use crate::{
    key_server::KeyServer,
    support::{
        eventually,
        http::{Server, fetch},
        issuer::{Issuer, claims, now},
        nginx::Nginx,
        process::{free_port, output},
        weir::Weir,
    },
};

const ADDRESS: &str = "https://login.example/.well-known/jwks.json";

/// `examples/api.toml` with its keys at `jwks`, and without `listen` and `upstream`.
pub(crate) fn example(jwks: &str) -> String {
    let text = include_str!("../../examples/api.toml");
    text[text.find("[jwt]").unwrap()..].replace(ADDRESS, jwks)
}

pub(crate) fn app() -> Server {
    Server::start(Router::new().fallback(async || "hello"))
}

async fn passes(weir: &Weir, count: usize, path: &str, token: &str) -> usize {
    let mut passed = 0;
    for _ in 0..count {
        passed += usize::from(
            fetch(&weir.url(path), &[("authorization", token)])
                .await
                .status
                == 200,
        );
    }
    passed
}

/// Whether `token` is verified. In the example, only anonymous callers have a limit of 5.
pub(crate) async fn has_claims(weir: &Weir, token: &str) -> bool {
    let reply = fetch(&weir.url("/"), &[("authorization", token)]).await;
    reply.header("x-ratelimit-limit") != "5"
}

#[tokio::test(flavor = "multi_thread")]
async fn the_example_serves_anonymous_free_and_paid_callers_through_a_rotation() {
    let mut issuer = Issuer::start();
    let (app, keys) = (app(), KeyServer::start(&[issuer.key("old", "RS256")]));
    let admin = format!(
        "admin = '127.0.0.1:{}'\nadmin_token = 'a-long-and-secret-token'\ntrusted_hops = 1\n",
        free_port()
    );
    let weir = Weir::start(&app.url(""), &(admin + &example(&keys.server.url("/jwks"))));
    for (client, expected) in [
        ("192.0.2.1", [200; 3]),
        ("192.0.2.9", [200, 200, 429]),
        ("198.51.100.1", [200; 3]),
    ] {
        for status in expected {
            assert_eq!(
                fetch(&weir.url("/"), &[("x-forwarded-for", client)])
                    .await
                    .status,
                status
            );
        }
    }
    let [ann, refreshed] =
        [1, 2].map(|id| issuer.bearer("old", &json!({ "sub": "ann", "jti": id })));
    assert_eq!(
        [
            passes(&weir, 6, "/", &ann).await,
            passes(&weir, 9, "/", &refreshed).await
        ],
        [6, 4]
    );
    let upgraded = issuer.bearer(
        "old",
        &json!({ "sub": "ann", "billing": { "plan": "pro" } }),
    );
    assert_eq!(passes(&weir, 20, "/", &upgraded).await, 20);

    for (path, passed) in [
        ("/orgs/acme/report?format=csv", 2),
        ("/orgs/%61cme/report?format=json&format=xlsx", 0),
        ("/orgs/acme/report?format=json", 3),
        ("/orgs/globex/report?format=xls", 2),
    ] {
        assert_eq!(passes(&weir, 3, path, &upgraded).await, passed, "{path}");
    }
    let staff = issuer.bearer("old", &json!({ "sub": "sam", "roles": ["user", "staff"] }));
    assert_eq!(
        passes(&weir, 3, "/orgs/acme/report?format=csv", &staff).await,
        3
    );

    let ask = |arguments: &str| {
        let mut command = crate::weir();
        command
            .args(arguments.split(' '))
            .arg("--config")
            .arg(weir.path("weir.toml"));
        block_in_place(|| output(&mut command))
    };
    assert!(ask("usage users ann").contains("100 per hour: 37 used"));
    assert!(ask("usage anonymous 192.0.2.200").contains("5 used"));
    assert!(ask("reset exports acme ann").contains("0 used"));
    assert_eq!(
        passes(&weir, 3, "/orgs/acme/report?format=csv", &upgraded).await,
        2
    );

    keys.answer(200, json!({ "keys": [issuer.key("new", "RS256")] }));
    let rotated = issuer.bearer("new", &json!({ "sub": "sam" }));
    eventually("the new key is used", async || {
        has_claims(&weir, &rotated).await
    })
    .await;
    assert!(!has_claims(&weir, &staff).await, "its key is gone");
    assert!(ask("usage users sam").contains("4 used"));
    assert_eq!(keys.fetches(), 2);
    assert!(has_claims(&weir, &format!("{rotated}==")).await);
    assert!(!weir.log().contains(&ann[7..40]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bad_token_has_no_claims_and_spends_no_ones_quota() {
    let mut issuer = Issuer::start();
    let (mut for_encryption, mut public_secret) =
        (issuer.key("enc", "RS256"), issuer.key("hmac", "HS256"));
    (for_encryption["use"], public_secret["alg"]) = ("enc".into(), "HS256".into());
    let set = [
        json!({ "kty": "new" }),
        issuer.key("key", "RS256"),
        for_encryption,
        public_secret,
    ];
    let (app, keys) = (app(), KeyServer::start(&set));
    let weir = Weir::start(&app.url(""), &example(&keys.server.url("/")));

    let ann = json!({ "sub": "ann" });
    let (good, by_thief) = (
        issuer.bearer("key", &ann),
        KeyServer::start(&[issuer.key("thief", "RS256")]),
    );
    let named = json!({ "kid": "key" });
    let with_own_key =
        json!({ "jku": by_thief.server.url("/"), "jwk": issuer.key("thief", "RS256") });
    let (other, parts): (_, Vec<_>) = (
        issuer.bearer("key", &json!({ "sub": "bob" })),
        good.split('.').collect(),
    );
    let mut bad = vec![
        issuer.sign("thief", "RS256", &named, &claims(&ann)),
        issuer.sign("thief", "RS256", &with_own_key, &claims(&ann)),
        issuer.sign("key", "none", &named, &claims(&ann)),
        issuer.sign("key", "PS256", &named, &claims(&ann)),
        issuer.sign("hmac", "HS256", &named, &claims(&ann)),
        issuer.sign("hmac", "HS256", &json!({ "kid": "hmac" }), &claims(&ann)),
        issuer.sign(
            "key",
            "RS256",
            &json!({ "kid": "key", "crit": ["odd"], "odd": 1 }),
            &claims(&ann),
        ),
        issuer.bearer("enc", &ann),
        [parts[0], parts[1], other.rsplit('.').next().unwrap()].join("."),
        good[..good.len() - 9].to_owned(),
        "Bearer ..".to_owned(),
        issuer.bearer(
            "key",
            &json!({ "sub": "ann", "filler": "x".repeat(13_000) }),
        ),
    ];
    for (name, value) in [
        ("exp", json!(now() - 2)),
        ("exp", json!("never")),
        ("exp", Value::Null),
        ("nbf", json!(now() + 600)),
        ("iss", json!("https://login.example")),
        ("iss", Value::Null),
        ("aud", json!(["other"])),
        ("aud", Value::Null),
    ] {
        bad.push(issuer.bearer("key", &json!({ "sub": "ann", name: value })));
    }
    assert_eq!(
        fetch(&weir.url("/"), &[("authorization", &bad[0])])
            .await
            .text(),
        "hello"
    );
    for (index, token) in bad.iter().enumerate() {
        assert!(!has_claims(&weir, token).await, "number {index}");
    }
    assert_eq!(
        (
            by_thief.fetches(),
            weir.log().matches("another `issuer`").count()
        ),
        (0, 1)
    );
    let both = [("authorization", &*good), ("authorization", &other)];
    assert_eq!(
        fetch(&weir.url("/"), &both).await.status,
        429,
        "it counts as anonymous"
    );
    assert_eq!(passes(&weir, 12, "/", &good).await, 10);

    let ends = now() + 3;
    let brief = issuer.bearer(
        "key",
        &json!({ "sub": "cy", "aud": ["x", "api"], "exp": ends, "nbf": now() + 5 }),
    );
    assert!(has_claims(&weir, &brief).await);
    eventually("it has expired", async || now() >= ends).await;
    assert!(
        !has_claims(&weir, &brief).await,
        "it is remembered for too long"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_example_works_behind_nginx_by_forward_auth() {
    let (mut issuer, app, port, front) = (Issuer::start(), app(), free_port(), free_port());
    let keys = json!({ "keys": [issuer.key("key", "RS256")] }).to_string();
    let config = format!(
        "trusted_proxies = ['127.0.0.1']\n[forward_auth]\nlisten = '127.0.0.1:{port}'\ngateway = 'nginx'\n{}",
        example("keys.json")
    );
    let _weir = Weir::with_files(
        crate::weir(),
        &[],
        &[("weir.toml", &config), ("keys.json", &keys)],
        port,
    );
    let gateway = (include_str!("../../examples/gateways/nginx.conf")
        .replace(":8080", &format!(":{front}")))
    .replace(" 8080", &format!(" {front}"))
    .replace(":8082", &format!(":{port}"))
    .replace(":3000", &format!(":{}", app.address.port()));
    let _nginx = Nginx::start(&gateway, front);
    let pro = issuer.bearer(
        "key",
        &json!({ "sub": "ann", "billing": { "plan": "pro" } }),
    );
    let free = issuer.bearer("key", &json!({ "sub": "bob" }));
    for (token, path, expected) in [
        ("Bearer x", "/", 5),
        (&free, "/", 10),
        (&pro, "/", 15),
        (&pro, "/orgs/a/b?format=csv", 2),
    ] {
        let mut passed = 0;
        for _ in 0..15 {
            let reply = fetch(
                &format!("http://127.0.0.1:{front}{path}"),
                &[("authorization", token)],
            )
            .await;
            passed += usize::from(reply.status == 200);
        }
        assert_eq!(passed, expected, "{path}");
    }
}

#[test]
fn check_says_what_is_verified_and_what_is_wrong() {
    let words = output(crate::weir().args(["check", "examples/api.toml"]));
    for expected in [
        r#"Verifies bearer tokens from "https://login.example/" for "api", with keys that it fetches from https://login.example/"#,
        "Does not apply if the claim sub of a verified token is present.",
        "The claim billing.plan of a verified token chooses the plan.",
        "Applies only if the query parameter format matches one of 2 listed values.",
        "each value of the path parameter org and each value of the claim sub",
        "IPv4 addresses in the same /24 network are one client.",
    ] {
        assert!(words.contains(expected), "no {expected} in\n{words}");
    }
    assert!(
        !words.contains("Warning") && !words.contains("staff"),
        "{words}"
    );
    let file = example(ADDRESS);
    for (config, why) in [
        (example("http://login.example/keys"), "use https://"),
        (
            example("https://ann:s3cret@login.example/keys"),
            "no user name",
        ),
        (example("/no/such/keys.json"), "cannot read"),
        (example("Cargo.toml"), "not a key set"),
        (file.replace("audience = \"api\"", ""), "audience"),
        (
            file.replace("audience = \"api\"", "audience = []"),
            "`audience` in [jwt] is empty",
        ),
        (
            file.replace("issuer =", "isuer ="),
            "did you mean `issuer`?",
        ),
        (
            file[file.find("[[rule]]").unwrap()..].to_owned(),
            "add a [jwt] table",
        ),
    ] {
        let said = crate::refusal_of(&config);
        assert!(said.contains(why) && !said.contains("s3cret"), "{said}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_caller_with_no_good_token_cannot_name_a_verified_key_or_meet_a_claim_for_one() {
    let mut issuer = Issuer::start();
    let (app, keys) = (app(), KeyServer::start(&[issuer.key("key", "RS256")]));
    let example = example(&keys.server.url("/"));
    let rules = r#"
        [[rule]]
        name = "members"
        path = "/members/{org}"
        key = ["param:org", "jwt:sub"]
        fallback_key = ["param:org", "bearer"]
        limit = "3/h"

        [[rule]]
        name = "paid"
        path = "/paid/{org}"
        when = { "jwt:plan" = "pro" }
        key = "param:org"
        limit = "3/h"
    "#;
    let jwt = &example[..example.find("[[rule]]").unwrap()];
    let weir = Weir::start(&app.url(""), &format!("{jwt}{rules}"));
    assert_eq!(passes(&weir, 5, "/members/acme", "Bearer ann").await, 3);
    let two_tokens = [("authorization", "Bearer a"), ("authorization", "Bearer b")];
    for status in [200, 200, 200, 429] {
        let reply = fetch(&weir.url("/paid/acme"), &two_tokens).await;
        assert_eq!(reply.status, status);
    }
    let ann = issuer.bearer("key", &json!({ "sub": "ann", "plan": "pro" }));
    for path in ["/members/acme", "/paid/acme"] {
        assert_eq!(passes(&weir, 5, path, &ann).await, 3, "{path}");
    }
}
