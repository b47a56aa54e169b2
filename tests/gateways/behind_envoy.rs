//! The example for Envoy's rate limit filter, through a real Envoy.

use futures_util::future::join_all;

use crate::{
    Service, app, balancer, example, post_from,
    support::{
        envoy::Envoy,
        http::{Reply, Server, client, fetch, request},
        process::free_port,
        redis::Redis,
    },
};

struct Stack {
    url: String,
    port: u16,
    _parts: (Envoy, Service, Server),
}

impl Stack {
    fn start(settings: &str, edit: impl Fn(String) -> String) -> Self {
        let service = Service::configured(settings, &edit(example("ratelimit/shop.yaml", &[])));
        let (app, port) = (app(), free_port());
        let ports = [
            (8080, port),
            (8081, service.grpc),
            (3000, app.address.port()),
        ];
        // A busy test machine needs more than the example's 20 ms.
        let config =
            example("envoy-ratelimit.yaml", &ports).replace("timeout: 0.02s", "timeout: 4s");
        Self {
            url: format!("http://127.0.0.1:{port}/"),
            port,
            _parts: (Envoy::start(&edit(config), port), service, app),
        }
    }

    async fn get(&self, key: &str) -> Reply {
        fetch(&self.url, &[("x-api-key", key)]).await
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_client_sees_429_with_a_time_to_retry_and_is_charged_nothing_for_it() {
    let stack = Stack::start("", |text| text);
    for remaining in ["2", "1", "0"] {
        let reply = stack.get("ann").await;
        assert_eq!(
            (reply.text(), &*reply.header("x-ratelimit-remaining")),
            ("hello", remaining)
        );
    }
    let refused = stack.get("ann").await;
    assert_eq!(
        (refused.status, &*refused.header("content-type")),
        (429, "application/problem+json")
    );
    for name in ["retry-after", "x-ratelimit-reset"] {
        assert!(
            (3_500..=3_600).contains(&refused.header(name).parse().unwrap()),
            "{:?}",
            refused.headers
        );
    }
    assert_eq!(refused.json()["violated-policies"][0], "shop.api_key");
    assert_eq!(
        stack.get("partner-1").await.header("x-ratelimit-remaining"),
        "16"
    );

    let grpc = request(
        &format!("POST {}", stack.url),
        &[("x-api-key", "ann"), ("content-type", "application/grpc")],
    );
    let grpc = Reply::read(client(true).request(grpc).await.unwrap()).await;
    assert_eq!(
        [grpc.header("content-type"), grpc.header("grpc-status")],
        ["application/grpc", "14"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cost_and_an_override_from_envoy_are_understood() {
    let action = "- remote_address: {}\n";
    let costly = Stack::start("", |text| {
        let limits = "rate_limits: [{ actions: [remote_address: {}], hits_addend: { number: 7 } }]";
        text.replace(
            "domain: shop\n  ",
            &format!("domain: shop\n{}{limits}\n  ", " ".repeat(22)),
        )
    });
    assert_eq!(
        costly.get("ann").await.header("x-ratelimit-remaining"),
        "13"
    );

    let overridden = Stack::start("", |text| {
        let limit =
            "limit: { dynamic_metadata: { metadata_key: { key: plan, path: [key: limit] } } }";
        let filter = "- { name: plan, typed_config: { '@type': type.googleapis.com/envoy.extensions.filters.http.set_metadata.v3.Config, \
                      metadata: [{ metadata_namespace: plan, value: { limit: { requests_per_unit: 2, unit: YEAR } } }] } }";
        text.replace(action, &format!("{action}{}{limit}\n", " ".repeat(26)))
            .replace(
                "http_filters:\n",
                &format!("http_filters:\n{}{filter}\n", " ".repeat(18)),
            )
    });
    for status in [200, 200, 429] {
        assert_eq!(overridden.get("partner-1").await.status, status);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn two_replicas_on_one_redis_hold_one_limit() {
    let redis = Redis::start();
    let store = format!(
        "[store]\nredis = '{}'\nnamespace = 'shop'\ndeadline = '10s'",
        redis.url()
    );
    let stacks = [(); 2].map(|()| Stack::start(&store, |text| text));
    let replies = join_all((0..60).map(|index| stacks[index % 2].get("partner-1"))).await;
    let count = |status| {
        replies
            .iter()
            .filter(|reply| reply.status == status)
            .count()
    };
    assert_eq!([count(200), count(429)], [20, 40]);
}

#[tokio::test(flavor = "multi_thread")]
async fn envoy_reads_each_failure_policy_as_it_is_meant() {
    for (policy, statuses) in [
        ("local", [200, 200, 200, 429]),
        ("open", [200; 4]),
        ("closed", [500; 4]),
    ] {
        let redis = Redis::start();
        let store = format!(
            "[store]\nredis = '{}'\non_failure = '{policy}'\ndeadline = '1min'",
            redis.url()
        );
        let stack = Stack::start(&store, |text| text.replace("timeout: 4s", "timeout: 2s"));
        redis.process.signal("STOP");
        for status in statuses {
            assert_eq!(stack.get("ann").await.status, status, "{policy}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refusal_that_envoy_does_not_enforce_leaves_the_apps_content_type_alone() {
    let stack = Stack::start("", |text| {
        let setting = "filter_enforced: { runtime_key: a, default_value: { numerator: 0 } }";
        text.replace("failure_mode_deny: true", setting)
    });
    for _ in 0..5 {
        let reply = stack.get("ann").await;
        assert_eq!(
            (reply.status, &*reply.header("content-type")),
            (200, "text/plain; charset=utf-8")
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn behind_a_balancer_each_client_has_its_own_quota_and_cannot_lie() {
    let stack = Stack::start("", |text| {
        (text.replace("hops: 0", "hops: 1"))
            .replace("requests_per_unit: 20", "requests_per_unit: 1")
    });
    let (_balancer, port) = balancer(stack.port);
    let url = format!("http://127.0.0.1:{port}/");
    for client in [2, 3] {
        assert_eq!(post_from(client, &url, &[]), "200");
        assert_eq!(
            post_from(client, &url, &["x-forwarded-for: 192.0.2.1"]),
            "429"
        );
    }
}
