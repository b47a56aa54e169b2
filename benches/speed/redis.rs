//! The Redis store beside the usual approach: one GCRA script call for each request.

use std::{cell::Cell, rc::Rc, time::Instant};

use redis::{Script, aio::MultiplexedConnection};
use tokio::{
    runtime::Runtime,
    task::{JoinSet, LocalSet},
};
use tower_weir::{Limiter, OnFailure, Quota, RedisStore};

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

#[derive(Clone)]
enum Contender {
    Ours(Limiter<RedisStore>),
    Baseline(MultiplexedConnection, Rc<Script>),
}

impl Contender {
    async fn admits(&mut self, key: &str) -> bool {
        match self {
            Self::Ours(limiter) => limiter.check_async(key).await.is_allowed(),
            Self::Baseline(connection, script) => {
                let reply: (u8, u64, u64) = script
                    .key(key)
                    .arg(1_000_000)
                    .arg(BURST)
                    .invoke_async(connection)
                    .await
                    .unwrap();
                reply.0 == 1
            }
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
    let ours = |builder: tower_weir::RedisStoreBuilder| {
        let limiter = Limiter::with_store(
            Quota::per_second(1).burst(BURST),
            "bench",
            runtime.block_on(builder.connect()).unwrap(),
        );
        Contender::Ours(limiter.on_failure(OnFailure::closed()))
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
    let baseline = Contender::Baseline(connection.unwrap(), Rc::new(Script::new(GCRA)));
    let (many, one): (Rc<[_]>, Rc<[_]>) = (
        (0..10_000).map(text_key).collect(),
        [text_key(10_000)].into(),
    );

    let rates = |ours: &Contender, keys, tasks| {
        interleaved(15, |contender| {
            let (requests, seconds) = [ours, &baseline][contender].load(&runtime, keys, tasks);
            requests / seconds / 1e3
        })
    };
    row(
        "Redis strict, 256 in flight over 10,000 keys",
        rates(&strict, &many, 256),
        "k/s",
        Target::AtLeast(1.5),
    );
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
