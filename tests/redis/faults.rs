//! Redis restarting, freezing, filling up and failing over.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use futures_util::{FutureExt, future::join_all};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    task::{JoinHandle, block_in_place},
};
use tower_weir::{Limiter, OnFailure, RedisStore};

use crate::{
    connect, limiter, reaches_every_node, rush,
    support::{eventually, http::Server, logs::Logs, ms, redis::Redis, secs, yearly},
};

/// Requests that are all far below their limit, so that any refusal would be a false one.
struct Load {
    stop: Arc<AtomicBool>,
    workers: Vec<JoinHandle<usize>>,
}

impl Load {
    fn start(store: &RedisStore, policy: OnFailure) -> Self {
        let limiter =
            Limiter::with_store(yearly(1_000_000), "test", store.clone()).on_failure(policy);
        let stop = Arc::new(AtomicBool::new(false));
        let worker = |id: u32| {
            let (limiter, stop) = (limiter.clone(), stop.clone());
            tokio::spawn(async move {
                for sent in 0..20_000 {
                    if stop.load(Ordering::SeqCst) {
                        return sent;
                    }
                    let decision = tokio::time::timeout(secs(15), limiter.check_async(id % 2))
                        .await
                        .expect("a request hung");
                    assert!(decision.is_allowed(), "{decision:?}");
                    tokio::time::sleep(ms(5)).await;
                }
                20_000
            })
        };
        Self {
            workers: (0..8).map(worker).collect(),
            stop,
        }
    }

    /// How many requests were sent.
    async fn finish(self) -> usize {
        self.stop.store(true, Ordering::SeqCst);
        join_all(self.workers)
            .await
            .into_iter()
            .map(Result::unwrap)
            .sum()
    }
}

/// Runs `fault` under load, and then expects Redis to decide again without help.
async fn survives(store: &RedisStore, fault: impl FnOnce()) {
    let load = Load::start(store, OnFailure::local());
    tokio::time::sleep(ms(100)).await;
    block_in_place(fault);
    let limiter = limiter(yearly(5), store);
    eventually("Redis decides again", async || {
        limiter.check_async("probe").await.limit() > 0
    })
    .await;
    assert_eq!(rush(&limiter, "after", 20).await, 5);
    assert!(load.finish().await > 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn kill_and_restart() {
    let mut redis = Redis::start();
    survives(&connect(&redis).await, || {
        redis.process.kill();
        std::thread::sleep(ms(500));
        redis.restart();
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stopped_server() {
    let redis = Redis::start();
    survives(&connect(&redis).await, || {
        redis.process.signal("STOP");
        std::thread::sleep(secs(4));
        redis.process.signal("CONT");
    })
    .await;
}

#[tokio::test]
async fn answers_from_a_lease_do_not_keep_the_breaker_closed() {
    let (logs, redis) = (Logs::capture(), Redis::start());
    let store = RedisStore::builder(redis.url()).leased(secs(60));
    let limiter = limiter(yearly(100_000), &store.connect().await.unwrap());
    for _ in 0..3 {
        rush(&limiter, "busy", 50).await;
    }
    let limiter = limiter.on_failure(OnFailure::closed().deadline(ms(5)).unwrap());
    redis.process.signal("STOP");
    for key in 0..3 {
        assert!(limiter.check_async("busy").await.is_allowed());
        assert_eq!(limiter.check_async(key).await.limit(), 0);
    }
    assert!(
        limiter.check_async("next").now_or_never().is_some(),
        "the request waits for Redis"
    );
    tokio::time::sleep(ms(1_100)).await;
    assert!(limiter.check_async("busy").await.is_allowed());
    assert_eq!(logs.count("has recovered"), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_master_that_dies_is_followed_to_its_replica() {
    let config = "cluster-node-timeout 1000\ncluster-replica-validity-factor 0";
    let mut cluster = Redis::configured_cluster(config);
    let store = connect(&cluster[0]).await;
    assert_eq!(rush(&limiter(yearly(5), &store), "before", 3).await, 3);
    let owner = cluster.iter().position(|node| !node.keys().is_empty());
    let owner = owner.unwrap();
    let replica = cluster[owner].cluster_replica(config);
    replica.wait_until("KEYS *", "weir:");
    for node in &cluster {
        node.wait_until("CLUSTER NODES", "slave");
    }

    survives(&store, || {
        cluster[owner].process.kill();
        replica.wait_until("ROLE", "master");
        for node in [
            &replica,
            &cluster[(owner + 1) % 3],
            &cluster[(owner + 2) % 3],
        ] {
            node.wait_until("CLUSTER INFO", "cluster_state:ok");
        }
    })
    .await;
    let limiter = limiter(yearly(5), &store);
    eventually("the replica decides, from the counters", async || {
        limiter.check_n_async("before", 0).await.remaining() == 2
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_server() {
    let redis = Redis::start();
    survives(&connect(&redis).await, || {
        redis.cli("CONFIG RESETSTAT");
        redis.cli("CONFIG SET maxmemory 1");
        redis.wait_until("INFO errorstats", "errorstat_");
        redis.cli("CONFIG SET maxmemory 0");
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sentinel_failover_whether_planned_or_not() {
    for planned in [true, false] {
        let mut master = Redis::start();
        let replica = Redis::configured(&format!("replicaof 127.0.0.1 {}", master.port));
        replica.wait_until("INFO replication", "master_link_status:up");
        let sentinel = Redis::sentinel(master.port, "");
        sentinel.wait_until("SENTINEL REPLICAS Shop", "master-link-status\nok");
        let dead = format!("redis://127.0.0.1:{}", crate::support::process::free_port());
        let store = RedisStore::builder("redis://Shop")
            .sentinels([dead, sentinel.url()])
            .connect()
            .await
            .unwrap();
        assert_eq!(rush(&limiter(yearly(5), &store), "before", 3).await, 3);

        survives(&store, || {
            replica.wait_until("DBSIZE", "3");
            if planned {
                sentinel.wait_until("SENTINEL FAILOVER Shop", "OK")
            } else {
                master.process.kill()
            }
            replica.wait_until("INFO commandstats", "cmdstat_eval");
        })
        .await;
        assert_eq!(
            rush(&limiter(yearly(5), &store), "before", 5).await,
            2,
            "the counters came along"
        );
    }
}

/// What the load's two keys have spent, according to Redis.
async fn spent(store: &RedisStore) -> usize {
    let limiter = limiter(yearly(1_000_000), store);
    let left = limiter.check_n_async(0, 0).await.remaining()
        + limiter.check_n_async(1, 0).await.remaining();
    2_000_000 - left as usize
}

#[tokio::test(flavor = "multi_thread")]
async fn script_flush_fails_no_request_and_charges_each_once() {
    let redis = Redis::start();
    let store = connect(&redis).await;
    let load = Load::start(&store, crate::exact());
    for _ in 0..10 {
        tokio::time::sleep(ms(30)).await;
        redis.cli("SCRIPT FLUSH");
    }
    assert_eq!(load.finish().await, spent(&store).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slot_migration_fails_no_request_and_charges_each_once() {
    let cluster = Redis::cluster();
    let store = connect(&cluster[0]).await;
    let load = Load::start(&store, crate::exact());
    tokio::time::sleep(ms(200)).await;
    block_in_place(|| {
        let from = cluster
            .iter()
            .position(|node| !node.keys().is_empty())
            .unwrap();
        let (source, target) = (&cluster[from], &cluster[(from + 1) % 3]);
        let key = source.keys().remove(0);
        let slot = source.cli(&format!("CLUSTER KEYSLOT {key}"));
        source.begin_moving(&slot, target);
        source.wait_until("INFO errorstats", "errorstat_ASK");
        source.finish_moving(&slot, target);
        std::thread::sleep(ms(300));
    });
    assert_eq!(load.finish().await, spent(&store).await);
}

#[tokio::test]
async fn a_restart_while_idle_fails_no_request() {
    let mut redis = Redis::start();
    let limiter = limiter(yearly(5), &connect(&redis).await);
    rush(&limiter, "key", 1).await;
    redis.restart();
    tokio::time::sleep(ms(50)).await;
    assert_eq!(rush(&limiter, "key", 9).await, 5);
}

#[tokio::test(flavor = "multi_thread")]
async fn cluster_connections_that_close_or_would_time_out_while_idle_fail_no_request() {
    let cluster = Redis::configured_cluster("timeout 1");
    let store = connect(&cluster[0]).await;
    for node in &cluster {
        node.cli("CLIENT KILL TYPE normal");
    }
    tokio::time::sleep(secs(4)).await;
    reaches_every_node(&store, &cluster).await;
}

#[tokio::test]
async fn a_foreign_value_fails_nothing_and_its_key_is_limited_again() {
    let logs = Logs::capture();
    let redis = Redis::start();
    let limiter = limiter(yearly(3), &connect(&redis).await);
    rush(&limiter, "spoilt", 1).await;
    let name = redis.keys().remove(0);
    let long = format!("SET KEY {}", "x".repeat(62));
    for (index, write) in ["SET KEY junk", &long, "LPUSH KEY item", "HSET KEY a b"]
        .into_iter()
        .enumerate()
    {
        redis.cli(&format!("DEL {name}"));
        redis.cli(&write.replace("KEY", &name));
        let neighbour = index.to_string();
        assert_eq!(
            tokio::join!(rush(&limiter, "spoilt", 3), rush(&limiter, &neighbour, 5)),
            (3, 3)
        );
        assert_eq!(limiter.check_n_async("spoilt", 0).await.remaining(), 0);
        assert!(redis.cli(&format!("TTL {name}")).parse::<i64>().unwrap() > 0);
    }
    assert_eq!(logs.count("foreign value"), 1);
}

#[tokio::test]
async fn an_app_can_start_while_redis_is_down() {
    let mut redis = Redis::start();
    redis.process.kill();
    assert!(RedisStore::connect(redis.url()).await.is_err());
    let store = RedisStore::builder(redis.url()).connect_lazily().unwrap();
    assert_eq!(
        rush(
            &limiter(yearly(3), &store).on_failure(OnFailure::local()),
            "key",
            9
        )
        .await,
        3
    );
    redis.restart();
    let limiter = limiter(yearly(3), &store);
    eventually("Redis has what was served", async || {
        let look = limiter.check_n_async("key", 0).await;
        (look.limit(), look.remaining()) == (3, 0)
    })
    .await;
    assert_eq!(redis.keys().len(), 1);
}

#[tokio::test]
async fn an_answer_is_used_though_the_runtime_was_too_busy_to_read_it() {
    let redis = Redis::start();
    let limiter = limiter(yearly(100), &connect(&redis).await).on_failure(OnFailure::closed());
    // Each turn of the scheduler takes longer than the whole deadline.
    let hog = tokio::spawn(async {
        loop {
            std::thread::sleep(ms(120));
            tokio::task::yield_now().await;
        }
    });
    assert_eq!(rush(&limiter, "key", 200).await, 100);
    hog.abort();
}

#[tokio::test]
async fn a_script_is_not_replayed_when_the_connection_drops_after_it() {
    let redis = Redis::start();
    let (port, cut) = (redis.port, Arc::new(AtomicBool::new(false)));
    let armed = cut.clone();
    let proxy = Server::with(async move |listener| {
        while let Ok((mut client, _)) = listener.accept().await {
            let mut server = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
            let ((mut from_client, mut to_client), (mut from_server, mut to_server)) =
                (client.split(), server.split());
            let replies = async {
                let mut buffer = [0; 4_096];
                while let Ok(read @ 1..) = from_server.read(&mut buffer).await {
                    if buffer[..read].contains(&b'$') && armed.swap(false, Ordering::SeqCst) {
                        return;
                    }
                    to_client.write_all(&buffer[..read]).await.unwrap();
                }
            };
            tokio::select! {
                _ = tokio::io::copy(&mut from_client, &mut to_server) => {}
                () = replies => {}
            }
        }
    });
    let limiter = limiter(
        yearly(10),
        &RedisStore::connect(format!("redis://{}", proxy.address))
            .await
            .unwrap(),
    );
    cut.store(true, Ordering::SeqCst);
    assert_eq!(
        limiter.check_async("key").await.limit(),
        0,
        "the failure policy answers"
    );
    assert_eq!(limiter.check_async("key").await.remaining(), 8);
}

#[tokio::test]
async fn a_sentinel_that_names_a_replica_is_passed_over() {
    let (old, new) = (Redis::start(), Redis::start());
    // This Sentinel can never reach its quorum, so it goes on naming the old master.
    let stale = Redis::sentinel(old.port, "");
    stale.cli("SENTINEL SET Shop quorum 5");
    let current = Redis::sentinel(new.port, "");
    let builder = RedisStore::builder("redis://Shop").sentinels([stale.url(), current.url()]);
    let earlier = builder.clone().connect().await.unwrap();
    // Replicate from a closed port, not from the new master, so that the Sentinels do not discover each
    // other.
    old.cli(&format!(
        "REPLICAOF 127.0.0.1 {}",
        crate::support::process::free_port()
    ));

    let later = builder.connect().await.unwrap();
    assert_eq!(rush(&limiter(yearly(5), &earlier), "key", 3).await, 3);
    assert_eq!(rush(&limiter(yearly(5), &later), "key", 3).await, 2);
    assert_eq!(new.keys().len(), 1);
}
