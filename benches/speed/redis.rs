//! The Redis store beside the usual approach: one GCRA script call for each request.

use std::{cell::Cell, convert::Infallible, future::ready, rc::Rc, time::Instant};

use http::{Request, Response, request::Parts};
use redis::{
    Script,
    aio::{ConnectionLike, MultiplexedConnection},
    cluster::ClusterClient,
    cluster_async::ClusterConnection,
};
use tokio::{
    runtime::Runtime,
    task::{JoinSet, LocalSet},
};
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::{
    Headers, Limiter, OnFailure, Quota, RateLimitLayer, RedisStore, RedisStoreBuilder, Rule, key,
};

use crate::{
    support::{ms, redis::Redis, secs},
    table::{Target, interleaved, row, text_key},
};

const GCRA: &str = "
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]
local interval, burst = tonumber(ARGV[1]), tonumber(ARGV[2])
local arrival = math.max(tonumber(redis.call('GET', KEYS[1])) or now, now) + interval
local wait = arrival - burst * interval - now
if wait > 0 then return {0, 0, wait} end
redis.call('SET', KEYS[1], string.format('%d', arrival), 'PX', math.ceil((arrival - now) / 1000))
return {1, math.floor(-wait / interval), 0}";

const BURST: u32 = 1_000_000_000;

const QUOTA: Quota = Quota::per_second(1).burst(BURST);

#[derive(Clone)]
enum Contender {
    Ours(Limiter<RedisStore>),
    /// By API key, by account, and for everyone.
    OursThrice(RateLimitLayer),
    Baseline(MultiplexedConnection, Rc<Script>),
    /// The same three, sent at once.
    BaselineThrice(MultiplexedConnection, Rc<Script>),
    BaselineOnCluster(ClusterConnection, Rc<Script>),
}

async fn one_call(connection: &mut impl ConnectionLike, script: &Script, key: &str) -> bool {
    let mut call = script.key(key);
    let reply = call.arg(1_000_000).arg(BURST).invoke_async(connection);
    let (allowed, ..): (u8, u64, u64) = reply.await.unwrap();
    allowed == 1
}

/// The account that an API key belongs to.
fn account(key: &str) -> &str {
    &key[..8]
}

fn three_rules(store: RedisStore) -> RateLimitLayer {
    let by_key = |request: &Parts| Some(request.headers.get("key")?.as_bytes().into());
    let by_account =
        |request: &Parts| Some(account(request.headers.get("key")?.to_str().ok()?).into());
    let rules = [
        Rule::new("key", QUOTA, by_key),
        Rule::new("account", QUOTA, by_account),
        Rule::new("all", QUOTA, key::global()),
    ];
    let layer = RateLimitLayer::from_rules(rules)
        .unwrap()
        .headers(Headers::None);
    layer.store("bench", store).on_failure(patient())
}

fn patient() -> OnFailure {
    OnFailure::closed().deadline(secs(1)).unwrap()
}

impl Contender {
    async fn admits(&mut self, key: &str) -> bool {
        match self {
            Self::Ours(limiter) => limiter.check_async(key).await.is_allowed(),
            Self::OursThrice(layer) => {
                let inner = service_fn(|_| ready(Ok::<_, Infallible>(Response::new(()))));
                let request = Request::builder().header("key", key).body(()).unwrap();
                let Ok(response) = layer.layer(inner).oneshot(request).await;
                response.status() == 200
            }
            Self::Baseline(connection, script) => one_call(connection, script, key).await,
            Self::BaselineThrice(connection, script) => {
                let call = async |key| one_call(&mut connection.clone(), script, key).await;
                tokio::join!(call(key), call(account(key)), call("all")) == (true, true, true)
            }
            Self::BaselineOnCluster(connection, script) => one_call(connection, script, key).await,
        }
    }

    /// Keeps `tasks` requests in flight for a third of a second. Returns how many ended, and how long it took.
    fn load(&self, runtime: &Runtime, keys: &Rc<[String]>, tasks: usize) -> (f64, f64) {
        let (start, next) = (Instant::now(), Rc::new(Cell::new(0)));
        LocalSet::new().block_on(runtime, async {
            let mut workers = JoinSet::new();
            for _ in 0..tasks {
                let (mut contender, keys, next) = (self.clone(), keys.clone(), next.clone());
                workers.spawn_local(async move {
                    while start.elapsed() < ms(333) {
                        for _ in 0..8 {
                            assert!(
                                contender
                                    .admits(&keys[next.replace(next.get() + 1) % keys.len()])
                                    .await
                            );
                        }
                        // As a server's tasks do between requests.
                        tokio::task::consume_budget().await;
                    }
                });
            }
            workers.join_all().await;
        });
        (next.get() as f64, start.elapsed().as_secs_f64())
    }
}

pub(crate) fn run() {
    let redis = Redis::start();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap();
    let connect = |builder: RedisStoreBuilder| runtime.block_on(builder.connect()).unwrap();
    let ours = |builder| {
        let limiter = Limiter::with_store(QUOTA, "bench", connect(builder));
        Contender::Ours(limiter.on_failure(patient()))
    };
    let (strict, leased) = (
        ours(RedisStore::builder(redis.url())),
        ours(RedisStore::builder(redis.url()).leased(secs(1))),
    );
    let connection = runtime.block_on(
        redis::Client::open(redis.url())
            .unwrap()
            .get_multiplexed_async_connection(),
    );
    let (connection, script) = (connection.unwrap(), Rc::new(Script::new(GCRA)));
    let baseline = Contender::Baseline(connection.clone(), script.clone());
    let (many, one): (Rc<[_]>, Rc<[_]>) = (
        (0..10_000).map(text_key).collect(),
        [text_key(10_000)].into(),
    );

    let beside = |contenders: [&Contender; 2], keys, tasks| {
        interleaved(15, |contender| {
            let (requests, seconds) = contenders[contender].load(&runtime, keys, tasks);
            requests / seconds / 1e3
        })
    };
    let rates = |ours: &Contender, keys, tasks| beside([ours, &baseline], keys, tasks);
    row(
        "Redis strict, 256 in flight over 10,000 keys",
        rates(&strict, &many, 256),
        "k/s",
        Target::AtLeast(2.0),
    );
    let thrice = [
        Contender::OursThrice(three_rules(connect(RedisStore::builder(redis.url())))),
        Contender::BaselineThrice(connection, script.clone()),
    ];
    row(
        "Redis strict, three rules on each request",
        beside(thrice.each_ref(), &many, 256),
        "k/s",
        Target::AtLeast(1.0),
    );
    let cluster = Redis::cluster();
    let client = ClusterClient::new([cluster[0].url()]).unwrap();
    let on_cluster = [
        ours(RedisStore::builder(cluster[0].url())),
        Contender::BaselineOnCluster(
            runtime.block_on(client.get_async_connection()).unwrap(),
            script,
        ),
    ];
    row(
        "Redis strict, Cluster of three, 10,000 keys",
        beside(on_cluster.each_ref(), &many, 256),
        "k/s",
        Target::AtLeast(1.0),
    );
    drop((on_cluster, cluster));
    row(
        "Redis strict, latency with 1 in flight",
        rates(&strict, &many, 1).map(|rate| 1e3 / rate),
        "µs",
        Target::AtMost(1.15),
    );
    row(
        "Redis leased, one busy key",
        rates(&leased, &one, 256),
        "k/s",
        Target::AtLeast(20.0),
    );
    let calls = [&leased, &baseline].map(|contender| {
        let before = redis.script_calls();
        // Long enough for several leases to be taken and returned.
        let requests: f64 = (0..12).map(|_| contender.load(&runtime, &one, 256).0).sum();
        (redis.script_calls() - before) as f64 * 1e6 / requests
    });
    row(
        "Redis leased, script calls per million requests",
        calls,
        "",
        Target::AtMost(0.01),
    );
}
