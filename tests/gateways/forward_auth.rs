//! The examples for forward auth, through real gateways, and calls that are not as they should be.

use std::{any::Any, fs, process::Command};

use tempfile::NamedTempFile;

use crate::{
    BALANCER, app, balancer, example, post_from,
    support::{
        caddy::Caddy,
        envoy::Envoy,
        eventually,
        http::fetch,
        nginx::Nginx,
        process::{free_port, output},
        redis::Redis,
        traefik::Traefik,
        weir::Weir,
    },
    weir,
};

fn start(gateway: &str, edit: impl Fn(String) -> String) -> Weir {
    let port = free_port();
    let config = example("forward-auth.toml", &[(8082, port)])
        .replace(BALANCER.0, BALANCER.1)
        .replace("\"nginx\"", &format!("\"{gateway}\""));
    Weir::with_files(weir(), &[], &[("weir.toml", &edit(config))], port)
}

/// The gateway's port, and what keeps it running.
async fn gateway(name: &str, weir: &Weir) -> (u16, Box<dyn Any + Send>) {
    let (app, port) = (app(), free_port());
    let config = |file| {
        example(
            file,
            &[(8080, port), (8082, weir.port), (3000, app.address.port())],
        )
        .replace(BALANCER.0, BALANCER.1)
    };
    let running: Box<dyn Any + Send> = match name {
        "nginx" => Box::new(Nginx::start(&config("nginx.conf"), port)),
        "envoy" => Box::new(Envoy::start(
            &config("envoy-ext-authz.yaml").replace("timeout: 1s", "timeout: 30s"),
            port,
        )),
        "traefik" => Box::new(
            Traefik::start(&config("traefik-static.yml"), &config("traefik.yml"), port).await,
        ),
        _ => Box::new(Caddy::start(&config("Caddyfile"), port)),
    };
    (port, Box::new((running, app)))
}

async fn limits_through(name: &str, shed_status: u16) {
    let weir = start(name, |config| config);
    let (port, _gateway) = gateway(name, &weir).await;
    let send = async |method: &str, path: &str, headers: &[_]| {
        fetch(&format!("{method} http://127.0.0.1:{port}{path}"), headers).await
    };

    assert_eq!(send("POST", "/login", &[]).await.text(), "hello");
    assert_eq!(send("POST", "/login?next=/", &[]).await.status, 200);
    assert_eq!(send("GET", "/login", &[]).await.status, 200);
    for disguise in [
        ("x-forwarded-uri", "/"),
        ("x-original-uri", "/"),
        ("x-forwarded-method", "GET"),
        ("x-forwarded-for", "192.0.2.1, 127.0.0.1"),
        ("content-type", "application/grpc"),
    ] {
        // The client is at the address that is trusted, so only from another can it be seen to lie.
        let header = format!("{}: {}", disguise.0, disguise.1);
        let url = format!("http://127.0.0.1:{port}//a/../%6cogin");
        let post = || {
            let flags = "-si --noproxy * --interface 127.0.0.2 --path-as-is -d a=b -H".split(' ');
            output(Command::new("curl").args(flags).args([&header, &url])).to_ascii_lowercase()
        };
        let last = tokio::task::block_in_place(|| [post(), post(), post()][2].clone());
        assert!(
            last.starts_with("http/1.1 429") || last.contains("grpc-status: 14"),
            "{header}: {last}"
        );
    }
    let refused = send("POST", "/login", &[]).await;
    assert_eq!(refused.status, 429);
    assert!((1_700..=1_800).contains(&refused.header("retry-after").parse().unwrap()));
    assert!(name == "nginx" || refused.json()["violated-policies"][0] == "login");

    let api = [("host", "API.example"), ("authorization", "Bearer a")];
    for remaining in ["2", "1", "0"] {
        let reply = send("GET", "/", &api).await;
        assert!(
            reply.status == 200
                && (matches!(name, "caddy" | "traefik")
                    || reply.header("x-ratelimit-remaining") == remaining)
        );
    }
    assert_eq!(send("HEAD", "/", &api).await.status, 429);
    assert_eq!(send("GET", "/", &api[..1]).await.status, 400);

    for status in [200, 200, shed_status] {
        let reply = send("GET", "/reports", &[]).await;
        assert_eq!(
            (reply.status, reply.headers.contains_key("retry-after")),
            (status, status != 200)
        );
        assert!(status == 200 || name == "nginx" || reply.json()["status"] == status);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_rules_hold_through_nginx() {
    limits_through("nginx", 503).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_rules_hold_through_caddy() {
    limits_through("caddy", 503).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_rules_hold_through_envoy() {
    limits_through("envoy", 429).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Traefik, which tests/run installs where it can"]
async fn the_rules_hold_through_traefik_alone_and_behind_a_balancer() {
    limits_through("traefik", 503).await;
    tells_clients_apart_behind_a_balancer("traefik").await;
}

async fn tells_clients_apart_behind_a_balancer(name: &str) {
    let weir = start(name, |config| config);
    let (port, _gateway) = gateway(name, &weir).await;
    let (_balancer, port) = balancer(port);
    let login = format!("http://127.0.0.1:{port}/login");
    for client in [2, 3] {
        let statuses = [(); 3].map(|()| post_from(client, &login, &[]));
        assert_eq!(statuses, ["200", "200", "429"], "{name}");
    }
    for disguise in [
        "x-forwarded-for: 192.0.2.1",
        "x-forwarded-uri: /",
        "x-forwarded-method: GET",
    ] {
        assert_eq!(
            post_from(2, &login, &[disguise]),
            "429",
            "{name}: {disguise}"
        );
    }
    let api = ["host: api.example", "x-forwarded-host: other.example"];
    assert_eq!(
        post_from(4, &format!("http://127.0.0.1:{port}/"), &api),
        "400",
        "{name}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn behind_a_balancer_each_client_has_its_own_quota_and_cannot_lie() {
    for name in ["nginx", "caddy", "envoy"] {
        tells_clients_apart_behind_a_balancer(name).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn two_replicas_behind_two_gateways_hold_one_limit_on_redis() {
    let redis = Redis::start();
    let store = format!(
        "\n[store]\nredis = '{}'\nnamespace = 'shop'\ndeadline = '10s'",
        redis.url()
    );
    let replicas = ["nginx", "caddy"].map(|name| (name, start(name, |config| config + &store)));
    let gateways =
        futures_util::future::join_all(replicas.iter().map(|(name, weir)| gateway(name, weir)))
            .await;
    for (index, status) in [200, 200, 429, 429].into_iter().enumerate() {
        let login = format!("POST http://127.0.0.1:{}/login", gateways[index % 2].0);
        assert_eq!(fetch(&login, &[]).await.status, status);
    }
}

const CALL: [(&str, &str); 4] = [
    ("x-forwarded-method", "POST"),
    ("x-forwarded-uri", "/login?<a b>"),
    ("x-forwarded-host", "shop.example"),
    ("x-forwarded-for", "192.0.2.1"),
];

#[tokio::test(flavor = "multi_thread")]
async fn a_call_must_come_from_a_trusted_proxy_with_the_gateways_headers() {
    let log = NamedTempFile::new().unwrap();
    let weir = start("Traefik", |config| {
        format!("access_log = '{}'\n{config}", log.path().display())
    });
    let reply = fetch(&weir.url("/login"), &[]).await;
    let names = "X-Forwarded-Method, X-Forwarded-Uri, X-Forwarded-Host, X-Forwarded-For";
    assert!(reply.status == 400 && reply.text().contains(names) && weir.log().contains(names));
    for extra in &CALL[..3] {
        let reply = fetch(&weir.url("/"), &[&CALL[..], &[*extra]].concat()).await;
        assert!(reply.status == 400 && reply.text().contains("is repeated"));
    }
    for status in [200, 200, 429] {
        assert_eq!(fetch(&weir.url("/"), &CALL).await.status, status);
    }
    let line = r#""client":"192.0.2.1","method":"POST","path":"/login","status":429"#;
    eventually("it is logged", async || {
        fs::read_to_string(&log).unwrap().contains(line)
    })
    .await;

    let envoy = start("envoy", |config| config);
    assert!(
        fetch(&envoy.url("/"), &[])
            .await
            .text()
            .contains("lacks X-Forwarded-For;")
    );
    let wary = start("caddy", |config| {
        config.replace("\"127.0.0.1\"", "'10.0.0.0/8'")
    });
    let reply = fetch(&wary.url("/"), &CALL).await;
    assert!(reply.status == 403 && reply.text().contains("trusted_proxies"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_setting_that_needs_the_response_is_refused_at_start_and_on_reload() {
    let running = start("nginx", |config| config);
    let path = running.path("weir.toml");
    let good = fs::read_to_string(&path).unwrap();
    let complaint = |config: &str| {
        fs::write(&path, config).unwrap();
        let output = weir()
            .args(["run", "--config"])
            .arg(&path)
            .output()
            .unwrap();
        String::from_utf8(output.stderr).unwrap()
    };
    assert!(
        complaint(&good.replace("trusted_proxies", "# ")).contains("add the gateway's address")
    );
    assert!(
        complaint(&good.replace("\"nginx\"", "'apache'")).contains("line 6: `gateway` must be")
    );
    for (field, rest) in [
        ("adjust", "'count-only-failures'\nlimit = '1/s'"),
        ("count_statuses", "'4xx'\nlimit = '1/s'"),
        ("obey_retry_after", "'1s'\nlimit = '1/s'"),
        ("max_in_flight", "5"),
    ] {
        let said = complaint(&format!("{good}[[rule]]\nname = 'late'\n{field} = {rest}"));
        assert!(
            said.contains(&format!("rule \"late\": `{field}` needs the response")),
            "{said}"
        );
    }
    running
        .reloads_after(|| running.process.signal("HUP"))
        .await;
    assert!(running.log().contains("reload failed"));
}
