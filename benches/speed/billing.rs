//! The SQL store beside one transaction for each request, and changes to a large table of tiers.

use std::{
    sync::{
        Mutex,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use tokio::runtime::Runtime;
use tower_weir::{Limiter, OnFailure, SqlStore, TierTable};

use crate::{
    support::postgres::Postgres,
    table::{Target, interleaved, roomy, row, text_key},
};

const IN_FLIGHT: usize = 256;
const KEYS: u64 = 10_000;

/// The least that a limiter of that kind does: one statement, which is its own transaction.
const PEER_TABLE: &str = "CREATE TABLE peer (key bigint PRIMARY KEY, used bigint NOT NULL)";
const PEER_STEP: &str = "INSERT INTO peer VALUES ($1, 1) ON CONFLICT (key) DO UPDATE SET used = peer.used + 1 RETURNING used";

/// Thousands of requests a second, for one second. `request` is given its lane and its key.
fn rate(runtime: &Runtime, request: impl AsyncFn(usize, i64)) -> f64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    let (start, first) = (Instant::now(), NEXT.load(Ordering::Relaxed));
    let lane = async |lane| {
        while start.elapsed() < Duration::from_secs(1) {
            request(
                lane,
                (NEXT.fetch_add(1, Ordering::Relaxed) * 7_919 % KEYS) as i64,
            )
            .await;
        }
    };
    runtime.block_on(join_all((0..IN_FLIGHT).map(lane)));
    (NEXT.load(Ordering::Relaxed) - first) as f64 / start.elapsed().as_secs_f64() / 1e3
}

fn compare(name: &str, runtime: &Runtime, url: &str, peer: impl AsyncFn(usize, i64)) {
    let store = runtime.block_on(SqlStore::connect(url)).unwrap();
    let ours = Limiter::with_store(roomy(), "bench", store).on_failure(OnFailure::closed());
    let rates = interleaved(7, |contender| match contender {
        0 => rate(runtime, async |_, key| {
            assert!(ours.check_async(key).await.is_allowed())
        }),
        _ => rate(runtime, &peer),
    });
    row(
        &format!("{name}, 256 in flight over 10,000 keys"),
        rates,
        "k/s",
        Target::AtLeast(5.0),
    );
}

pub(crate) fn sql() {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap();

    let folder = tempfile::tempdir().unwrap();
    let peer = rusqlite::Connection::open(folder.path().join("peer.db")).unwrap();
    (peer.execute_batch(&format!(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; {PEER_TABLE}"
    )))
    .unwrap();
    let (peer, url) = (
        Mutex::new(peer),
        format!("sqlite://{}/ours.db", folder.path().display()),
    );
    compare("SQLite", &runtime, &url, async |_, key| {
        let peer = peer.lock().unwrap();
        let mut step = peer.prepare_cached(PEER_STEP).unwrap();
        assert!(step.query_one([key], |row| row.get::<_, i64>(0)).unwrap() > 0);
    });

    let server = Postgres::start();
    server.sql(PEER_TABLE);
    let url = format!("{}?sslmode=disable", server.url());
    let connect = async |_| {
        let (client, connection) = tokio_postgres::connect(&url, tokio_postgres::NoTls)
            .await
            .unwrap();
        tokio::spawn(connection);
        let step = client.prepare(PEER_STEP).await.unwrap();
        (client, step)
    };
    let pool = runtime.block_on(join_all((0..16).map(connect)));
    compare("Postgres", &runtime, &url, async |lane, key| {
        let (client, step) = &pool[lane % pool.len()];
        assert!(
            client
                .query_one(step, &[&key])
                .await
                .unwrap()
                .get::<_, i64>(0)
                > 0
        );
    });
}

pub(crate) fn tier_table() {
    let tables = [1_000_000, 100_000].map(|size| {
        let table = TierTable::new();
        table.replace((0..size).map(|index| (text_key(index), roomy())));
        table
    });
    let newcomers: Vec<_> = (2_000_000..2_010_000).map(text_key).collect();
    let time = |contender: usize| {
        let (table, start) = (&tables[contender], Instant::now());
        newcomers.iter().for_each(|key| table.insert(key, roomy()));
        newcomers.iter().for_each(|key| table.remove(key));
        start.elapsed().as_secs_f64() * 1e9 / newcomers.len() as f64
    };
    let work = "`TierTable` insert and remove, at 1,000,000 clients; the peer has 100,000";
    row(work, interleaved(21, time), "ns", Target::AtMost(2.0));
}
