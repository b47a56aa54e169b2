//! What verifying tokens costs the sidecar: 10,000 that are live, and a flood of forged ones.

use std::fs;

use serde_json::json;

use crate::{
    servers::{nginx_on_core, on_core, requests_a_second},
    support::{
        issuer::{Issuer, claims},
        process::free_port,
        weir::Weir,
    },
    table::{Target, interleaved, row},
};

pub(crate) const SCRIPT: &str = "
    local requests, turn = {}, 0
    function init(arguments)
      for token in io.lines(arguments[1]) do requests[#requests + 1] = wrk.format('GET', '/', { Authorization = token }) end
    end
    function request()
      turn = turn + 1
      return requests[turn * 7919 % #requests + 1]
    end";

pub(crate) fn run() {
    let (origin, folder, mut issuer) = (free_port(), tempfile::tempdir().unwrap(), Issuer::start());
    let upstream = format!("server {{ listen 127.0.0.1:{origin}; return 200 'Hello, World!'; }}");
    let (_upstream, file) = (nginx_on_core("1", &upstream, origin), |name| {
        folder.path().join(name)
    });
    let algorithms = ["RS256", "ES256", "ES384"];
    fs::write(
        file("keys"),
        json!({ "keys": algorithms.map(|it| issuer.key(it, it)) }).to_string(),
    )
    .unwrap();
    fs::write(file("script"), SCRIPT).unwrap();
    let jwt = format!(
        "[jwt]\njwks = '{}'\nissuer = 'https://login.example/'\naudience = 'api'",
        file("keys").display()
    );
    let sidecars = ["jwt:sub", "bearer"].map(|key| {
        let config = format!("{jwt}\n[[rule]]\nname = 'users'\nkey = '{key}'\nfallback_key = 'ip'\nlimit = '1_000_000_000/s'");
        Weir::launch(on_core("0", env!("CARGO_BIN_EXE_weir")), &format!("http://127.0.0.1:{origin}"), &config)
    });

    let live = (
        "10,000 live RS256 tokens".to_owned(),
        "RS256".to_owned(),
        "RS256",
        10_000,
        0.9,
    );
    let forged = algorithms.map(|it| {
        (
            format!("forged {it} tokens"),
            format!("not {it}"),
            it,
            100,
            0.1,
        )
    });
    for (work, signer, algorithm, count, least) in [live].into_iter().chain(forged) {
        let token = |user: u32| {
            let more = json!({ "sub": format!("user-{user:024}"), "scope": "openid profile email read write", "plan": "pro" });
            issuer.sign(
                &signer,
                algorithm,
                &json!({ "kid": algorithm }),
                &claims(&more),
            ) + "\n"
        };
        fs::write(file("tokens"), (0..count).map(token).collect::<String>()).unwrap();
        let rates = interleaved(if count > 100 { 21 } else { 3 }, |contender| {
            let mut wrk = on_core("1", "wrk");
            wrk.args(["-t1", "-c64", "-d1s", "-s"]).arg(file("script"));
            requests_a_second(
                wrk.arg(sidecars[contender].url("/")).arg(file("tokens")),
                false,
            )
        });
        row(
            &format!("Sidecar on one core, {work}; the peer's key is `bearer`"),
            rates,
            "k/s",
            Target::AtLeast(least),
        );
    }
}
