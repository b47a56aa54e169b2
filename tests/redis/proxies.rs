//! Proxies in front of several shards: a real Envoy, and a real twemproxy.

use std::{any::Any, fs, process::Command};

use futures_util::future::join_all;
use tempfile::TempDir;
use tower_weir::{RateLimitLayer, RedisStore, Rule, key, store::conformance};

use crate::{
    exact, limiter, rush,
    support::{
        envoy::Envoy,
        eventually,
        http::{app, call},
        logs::Logs,
        process::{Process, free_port},
        redis::Redis,
        yearly,
    },
};

/// Its URL, and what keeps it running.
type Proxy = (String, Box<dyn Any>);

fn envoy(shards: &[Redis], by_hash_tag: bool) -> Proxy {
    let address =
        |port| format!("address: {{socket_address: {{address: 127.0.0.1, port_value: {port}}}}}");
    let endpoints: String = (shards
        .iter()
        .map(|it| format!("{{endpoint: {{{}}}}},", address(it.port))))
    .collect();
    let port = free_port();
    let config = format!(
        "static_resources:
  listeners:
  - {}
    filter_chains:
    - filters:
      - name: redis
        typed_config:
          '@type': type.googleapis.com/envoy.extensions.filters.network.redis_proxy.v3.RedisProxy
          stat_prefix: redis
          settings: {{op_timeout: 10s, enable_hashtagging: {by_hash_tag}}}
          prefix_routes: {{catch_all_route: {{cluster: shards}}}}
  clusters:
  - {{name: shards, lb_policy: MAGLEV, load_assignment: {{cluster_name: shards, endpoints: [{{lb_endpoints: [{endpoints}]}}]}}}}
",
        address(port)
    );
    (
        format!("redis://127.0.0.1:{port}"),
        Box::new(Envoy::start(&config, port)),
    )
}

fn twemproxy(shards: &[Redis], by_hash_tag: bool) -> Proxy {
    let (port, dir) = (free_port(), TempDir::new().unwrap());
    let servers: String = (shards
        .iter()
        .map(|it| format!("   - 127.0.0.1:{}:1\n", it.port)))
    .collect();
    let tag = if by_hash_tag {
        "  hash_tag: \"{}\"\n"
    } else {
        ""
    };
    let config = format!(
        "pool:\n  listen: 127.0.0.1:{port}\n  redis: true\n  hash: murmur\n{tag}  servers:\n{servers}"
    );
    fs::write(dir.path().join("pool.yml"), config).unwrap();
    let flags = format!("-c pool.yml -o log -a 127.0.0.1 -s {}", free_port());
    let mut process = Process::spawn(
        Command::new("nutcracker")
            .args(flags.split(' '))
            .current_dir(&dir),
    );
    process.wait_for_port(port);
    (
        format!("redis://127.0.0.1:{port}"),
        Box::new((process, dir)),
    )
}

#[tokio::test]
async fn a_global_limit_holds_over_shards_by_a_setting_and_a_warning_says_what_is_missing() {
    const WARNINGS: [&str; 2] = ["`sharded = true`", "shard by hash tag"];
    for proxy in [envoy, twemproxy] {
        let (shards, logs) = ([(); 3].map(|()| Redis::start()), Logs::capture());
        let warnings = || WARNINGS.map(|it| logs.count(it));
        let (url, _proxy) = proxy(&shards, true);
        let store = RedisStore::builder(&url).sharded().connect().await.unwrap();
        let rules = [
            Rule::new("each", yearly(5), key::bearer_token()),
            Rule::new("all", yearly(10), key::global()),
        ];
        let layer = RateLimitLayer::from_rules(rules).unwrap();
        let app = app(layer.store("test", store.clone()).on_failure(exact()));
        let status = async |user| {
            call(&app, "/", &[("authorization", &format!("Bearer {user}"))])
                .await
                .status
        };
        let mut statuses = join_all((0..100).map(status)).await;
        statuses.retain(|status| *status != 429);
        assert_eq!(statuses, [200; 10]);
        conformance::run(store).await.unwrap();
        assert!(shards.iter().all(|shard| !shard.keys().is_empty()));
        assert_eq!(warnings(), [0, 0]);

        RedisStore::connect(&url).await.unwrap();
        assert_eq!(warnings(), [1, 0]);
        let _lazy = RedisStore::builder(&url).connect_lazily().unwrap();
        eventually("a store that started lazily warns", async || {
            warnings() == [2, 0]
        })
        .await;
        let (url, _untagged) = proxy(&shards, false);
        RedisStore::builder(&url).sharded().connect().await.unwrap();
        assert_eq!(warnings(), [2, 1]);
    }
}

#[tokio::test]
async fn a_proxy_with_one_server_needs_no_setting() {
    for proxy in [envoy, twemproxy] {
        let (server, logs) = ([Redis::start()], Logs::capture());
        let (url, _proxy) = proxy(&server, false);
        let store = RedisStore::connect(url).await.unwrap();
        assert_eq!(rush(&limiter(yearly(3), &store), "key", 5).await, 3);
        assert_eq!((server[0].keys().len(), logs.text()), (1, String::new()));
    }
}
