//! One cap on three processes, in front of an upstream that records its own concurrency.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use axum::{Router, extract::Path, routing::get};
use futures_util::future::join_all;
use http_body_util::BodyExt;
use tokio::time::{Instant, sleep};

use crate::support::{
    eventually,
    http::{Server, client, fetch, request},
    ms,
    postgres::Postgres,
    redis::Redis,
    secs,
    weir::Weir,
};

const CLIENT: [(&str, &str); 1] = [("authorization", "Bearer acme")];

struct Load {
    now: usize,
    most: usize,
    /// The seconds that all requests have run for, until `at`.
    busy: f64,
    at: Instant,
}

impl Load {
    fn change(&mut self, by: isize) -> f64 {
        let since = std::mem::replace(&mut self.at, Instant::now());
        self.busy += (self.at - since).as_secs_f64() * self.now as f64;
        self.now = self.now.saturating_add_signed(by);
        self.most = self.most.max(self.now);
        self.busy
    }
}

struct Running(Arc<Mutex<Load>>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.lock().unwrap().change(-1);
    }
}

/// Answers `/MILLIS` after that long.
fn upstream() -> (Server, Arc<Mutex<Load>>) {
    let load = Arc::new(Mutex::new(Load {
        now: 0,
        most: 0,
        busy: 0.0,
        at: Instant::now(),
    }));
    let shared = load.clone();
    let answer = async move |Path(millis): Path<u64>| {
        shared.lock().unwrap().change(1);
        let _running = Running(shared.clone());
        sleep(ms(millis)).await;
    };
    (
        Server::start(Router::new().route("/{millis}", get(answer))),
        load,
    )
}

/// The share of the 20 places that 200 clients keep in use.
async fn saturate(servers: &[Weir], load: &Mutex<Load>) -> f64 {
    let is_over = Arc::new(AtomicBool::new(false));
    let traffic = |id: usize| {
        let (url, is_over, client) = (servers[id % 3].url(""), is_over.clone(), client(false));
        tokio::spawn(async move {
            for turn in (id..2_000).take_while(|_| !is_over.load(SeqCst)) {
                // Long beside the time that a busy machine takes to hand a place on.
                let target = format!("{url}/{}", 800 + turn * 37 % 800);
                let response = client.request(request(&target, &CLIENT)).await.unwrap();
                let status = response.status();
                response.collect().await.unwrap();
                if status != 200 {
                    assert_eq!(status, 429);
                    sleep(ms(200 + (turn as u64 * 53 + id as u64 * 7) % 400)).await;
                }
            }
        })
    };
    let clients: Vec<_> = (0..200).map(traffic).collect();
    sleep(secs(2)).await;
    let (started, before) = (Instant::now(), load.lock().unwrap().change(0));
    sleep(secs(6)).await;
    let used = (load.lock().unwrap().change(0) - before) / started.elapsed().as_secs_f64() / 20.0;
    is_over.store(true, SeqCst);
    join_all(clients).await.into_iter().for_each(Result::unwrap);
    used
}

async fn holds_one_cap(store: &str) {
    let (upstream, load) = upstream();
    let config = |overload: &str| {
        format!(
            "[store]\n{store}\nnamespace = 'test'\non_failure = 'closed'\ndeadline = '10s'\n\
             [[rule]]\nname = 'jobs'\nkey = 'bearer'\nmax_in_flight = 20\nshared = true\n{overload}\n\
             [[rule]]\nname = 'plan'\nkey = 'bearer'\nlimit = '1_000_000/month'\n"
        )
    };
    let mut servers = [(); 3].map(|()| {
        Weir::start(
            &upstream.url(""),
            &config("overload = 'delay'\nmax_wait = '2s'"),
        )
    });
    let delayed = saturate(&servers, &load).await;
    join_all(servers.iter().map(async |it| it.reload(&config("")).await)).await;
    let rejected = saturate(&servers, &load).await;
    println!("in use: {delayed:.3} under delay, {rejected:.3} under reject");
    assert!(delayed.min(rejected) >= 0.9, "{delayed}, {rejected}");

    // One server holds 5 places and another 15, each for longer than a term.
    let long = |server: &Weir| {
        tokio::spawn(client(false).request(request(&server.url("/50000"), &CLIENT)))
    };
    sleep(secs(1)).await;
    let _held: Vec<_> = (0..20)
        .map(|at| long(&servers[usize::from(at < 15)]))
        .collect();
    eventually("all are running", async || load.lock().unwrap().now == 20).await;
    sleep(secs(5)).await;
    servers[1].process.kill();
    let (killed, quick) = (Instant::now(), servers[2].url("/1"));
    assert_eq!(fetch(&quick, &CLIENT).await.status, 429);
    sleep(secs(15) - killed.elapsed()).await;
    let url = servers[2].url("/2000");
    let replies = join_all((0..30).map(|_| fetch(&url, &CLIENT))).await;
    assert_eq!(replies.iter().filter(|it| it.status == 200).count(), 15);
    assert_eq!(load.lock().unwrap().most, 20);
}

#[tokio::test(flavor = "multi_thread")]
async fn on_redis() {
    let redis = Redis::start();
    holds_one_cap(&format!("redis = '{}'", redis.url())).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_postgres() {
    let postgres = Postgres::start();
    holds_one_cap(&format!("postgres = '{}'", postgres.url())).await;
}
