//! Three servers under load, on a Cluster to which things keep happening.
//!
//! `WEIR_SOAK_SEED` chooses another order of events.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    thread::sleep,
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use tokio::task::block_in_place;
use tower_weir::{Limiter, OnFailure, RedisStore};

use crate::{
    connect, limiter,
    support::{ms, redis::Redis, secs, yearly},
};

const CONFIG: &str = "cluster-node-timeout 1000\ncluster-replica-validity-factor 0\ncluster-allow-replica-migration no";
const DEADLINE: Duration = ms(250);

#[derive(Clone, Copy, Debug)]
enum Event {
    KillAndRestart,
    Freeze,
    RestartAtOnce,
    MoveSlots,
    AddMaster,
}

#[derive(Default)]
struct Load {
    stop: AtomicBool,
    /// Each request has a key of its own, so any key that is charged 2 was charged twice.
    next_key: AtomicU64,
    undecided: AtomicU64,
    slowest_millis: AtomicU64,
}

impl Load {
    async fn work(self: Arc<Self>, limiter: Limiter<RedisStore>) {
        let end = Instant::now() + secs(300);
        while !self.stop.load(SeqCst) && Instant::now() < end {
            let (key, sent) = (self.next_key.fetch_add(1, SeqCst), Instant::now());
            let decision = limiter.check_async(key).await;
            (self.slowest_millis).fetch_max(sent.elapsed().as_millis() as u64, SeqCst);
            self.undecided
                .fetch_add((decision.limit() == 0).into(), SeqCst);
            tokio::time::sleep(ms(10)).await;
        }
    }

    /// How long it took until a whole second began in which Redis decided every request.
    fn recovery(&self) -> Duration {
        let (start, mut since) = (Instant::now(), Instant::now());
        let mut undecided = self.undecided.load(SeqCst);
        while since.elapsed() < secs(1) && start.elapsed() < secs(20) {
            sleep(ms(20));
            if undecided != self.undecided.load(SeqCst) {
                (undecided, since) = (self.undecided.load(SeqCst), Instant::now());
            }
        }
        since - start
    }
}

fn wait_until_healthy(nodes: &[Redis]) {
    for node in nodes {
        node.wait_until("CLUSTER INFO", "cluster_slots_ok:16384");
        node.wait_until("CLUSTER INFO", "cluster_state:ok");
        if !node.is_master() {
            node.wait_until("INFO replication", "master_link_status:up");
        }
    }
}

/// Moves the slots of a few keys, as the load's next keys could lie in any.
fn move_slots(source: &Redis, target: &Redis) {
    for _ in 0..10 {
        let slot = source.cli(&format!("CLUSTER KEYSLOT {}", source.cli("RANDOMKEY")));
        source.begin_moving(&slot, target);
        source.finish_moving(&slot, target);
    }
}

fn happen(event: Event, nodes: &mut Vec<Redis>, random: &mut fastrand::Rng) {
    // The first six are three masters and their replicas.
    let mut masters: Vec<_> = (0..6).filter(|&index| nodes[index].is_master()).collect();
    random.shuffle(&mut masters);
    match event {
        Event::KillAndRestart => {
            nodes[masters[0]].process.kill();
            sleep(ms(random.u64(2_000..3_500)));
            nodes[masters[0]].restart();
        }
        Event::Freeze => {
            nodes[masters[0]].process.signal("STOP");
            sleep(ms(random.u64(500..4_500)));
            nodes[masters[0]].process.signal("CONT");
        }
        Event::RestartAtOnce => nodes[random.usize(..6)].restart(),
        Event::MoveSlots => move_slots(&nodes[masters[0]], &nodes[masters[1]]),
        Event::AddMaster => {
            let added = Redis::cluster_node(CONFIG);
            added.meet(&nodes[masters[0]]);
            added.wait_until("CLUSTER INFO", "cluster_state:ok");
            move_slots(&nodes[masters[0]], &added);
            nodes.push(added);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn through_any_event_requests_are_timely_charged_once_and_soon_decided_by_redis_again() {
    let seed = std::env::var("WEIR_SOAK_SEED").map_or(1, |seed| seed.parse().unwrap());
    let random = &mut fastrand::Rng::with_seed(seed);
    let mut nodes = Vec::from(Redis::configured_cluster(CONFIG));
    for master in 0..3 {
        nodes.push(nodes[master].cluster_replica(CONFIG));
    }
    nodes
        .iter()
        .for_each(|node| node.wait_until("CLUSTER INFO", "cluster_known_nodes:6"));

    let (load, mut workers) = (Arc::new(Load::default()), Vec::new());
    for node in &nodes[..3] {
        let policy = OnFailure::closed().deadline(DEADLINE).unwrap();
        let server = limiter(yearly(10), &connect(node).await).on_failure(policy);
        workers.extend((0..4).map(|_| tokio::spawn(load.clone().work(server.clone()))));
    }
    use Event::*;
    let mut events = [KillAndRestart, Freeze, RestartAtOnce, MoveSlots, AddMaster].repeat(2);
    random.shuffle(&mut events);
    sleep(ms(300));
    for event in events {
        let recovery = block_in_place(|| {
            happen(event, &mut nodes, random);
            wait_until_healthy(&nodes);
            load.recovery()
        });
        println!("{event:?}: Redis decided everything again after {recovery:?}");
        assert!(recovery < secs(10), "after {event:?}");
    }
    load.stop.store(true, SeqCst);
    join_all(workers).await.into_iter().for_each(Result::unwrap);
    let slowest = ms(load.slowest_millis.load(SeqCst));
    assert!(slowest < DEADLINE + secs(1), "{slowest:?}");

    let (looker, sent) = (
        limiter(yearly(10), &connect(&nodes[0]).await),
        load.next_key.load(SeqCst),
    );
    let mut charged = 0;
    for keys in Vec::from_iter(0..sent).chunks(500) {
        for look in join_all(keys.iter().map(|key| looker.check_n_async(key, 0))).await {
            assert!(look.remaining() >= 9, "{look:?}");
            charged += 10 - look.remaining();
        }
    }
    let undecided = load.undecided.load(SeqCst);
    println!("{sent} requests, {undecided} undecided, {charged} charges kept, slowest {slowest:?}");
    assert!(charged > 0 && undecided > 0);
}
