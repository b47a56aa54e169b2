//! A monthly plan's late costs reach the store, despite reloads, a frozen store and SIGTERM.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
};

use axum::{Router, extract::Path, routing::get};
use futures_util::future::join_all;
use tokio::{task::block_in_place, time::sleep};

use crate::support::{
    eventually,
    http::{Server, client, fetch, request},
    ms,
    postgres::Postgres,
    process::{free_port, output},
    redis::Redis,
    secs,
    weir::Weir,
};

const MONTH: &str = "'100_000_000/month'";

const CLIENT: [(&str, &str); 1] = [("authorization", "Bearer acme")];

/// Answers `/COST/MILLIS` with that cost, after that long, and adds up what it has served.
fn upstream() -> (Server, Arc<AtomicU64>) {
    let served = Arc::<AtomicU64>::default();
    let total = served.clone();
    let answer = async move |Path((cost, millis)): Path<(u64, u64)>| {
        total.fetch_add(cost, SeqCst);
        sleep(ms(millis)).await;
        [("x-cost", cost.to_string())]
    };
    let app = Router::new().route("/{cost}/{millis}", get(answer));
    (Server::start(app), served)
}

fn config(store: &str, admin: u16, limit: &str) -> String {
    format!(
        "admin = '127.0.0.1:{admin}'\nadmin_token = 'a-long-and-secret-token'\n[store]\n{store}\nnamespace = 'test'\n\
         [[rule]]\nname = 'plan'\nkey = 'bearer'\nlimit = [{limit}]\ncost = 100\nadjust = 'header:x-cost'\n"
    )
}

/// The month's usage, as `weir usage` reads it through a new server.
fn used(store: &str) -> u64 {
    let weir = Weir::start("http://127.0.0.1:1", &config(store, free_port(), MONTH));
    let mut command = crate::weir();
    command
        .args(["usage", "--config"])
        .arg(weir.path("weir.toml"))
        .args(["plan", "acme"]);
    let line = block_in_place(|| output(&mut command));
    let figures = line.strip_prefix("100000000 per month: ").expect(&line);
    figures.split(' ').next().unwrap().parse().unwrap()
}

async fn metric(admin: u16, name: &str) -> u64 {
    let page = fetch(&format!("http://127.0.0.1:{admin}/metrics"), &[]).await;
    let value = page
        .text()
        .lines()
        .find_map(|it| it.strip_prefix(name)?.strip_prefix(' '));
    value.map_or(0, |it| it.parse().unwrap())
}

async fn exits(weir: &mut Weir) {
    eventually("it has stopped", async || {
        weir.process.0.try_wait().unwrap().is_some()
    })
    .await;
}

async fn serves_exactly(store: &str, signal: impl Fn(&str)) {
    let ((upstream, served), admins) = (upstream(), [(); 3].map(|()| free_port()));
    let mut servers = admins.map(|it| Weir::start(&upstream.url(""), &config(store, it, MONTH)));
    let is_over = Arc::new(AtomicBool::new(false));
    let traffic = |id: usize| {
        let (url, is_over, client) = (servers[id % 3].url(""), is_over.clone(), client(false));
        tokio::spawn(async move {
            for turn in (id..20_000).take_while(|_| !is_over.load(SeqCst)) {
                let target = format!("{url}/{}/10", [7, 100, 900][turn % 3]);
                // A server that has stopped refuses the connection.
                let Ok(response) = client.request(request(&target, &CLIENT)).await else {
                    return;
                };
                assert_eq!(response.status(), 200);
            }
        })
    };
    let clients: Vec<_> = (0..12).map(traffic).collect();

    for limit in [
        format!("'2_000_000_000/year', {MONTH}"),
        format!("{MONTH}, '9_000_000/min'"),
    ] {
        for (weir, admin) in servers.iter().zip(admins) {
            weir.reload(&config(store, admin, &limit)).await;
            sleep(ms(150)).await;
        }
    }
    signal("STOP");
    sleep(secs(5)).await;
    let waiting = join_all(admins.map(|it| metric(it, "weir_corrections_waiting"))).await;
    signal("CONT");
    assert!(waiting.iter().any(|&it| it > 0), "{waiting:?}");
    sleep(secs(2)).await;

    let uncertain = join_all(admins.map(|it| metric(it, "weir_uncertain_tokens_total"))).await;
    for weir in &mut servers {
        weir.process.signal("TERM");
        exits(weir).await;
    }
    is_over.store(true, SeqCst);
    join_all(clients).await.into_iter().for_each(Result::unwrap);
    let (used, served) = (used(store), served.load(SeqCst));
    let uncertain: u64 = uncertain.iter().sum();
    println!("{served} served, {used} counted, {uncertain} uncertain");
    assert!(served > 100_000 && (served - uncertain..=served).contains(&used));
}

#[tokio::test(flavor = "multi_thread")]
async fn on_redis() {
    let redis = Redis::start();
    serves_exactly(&format!("redis = '{}'", redis.url()), |it| {
        redis.process.signal(it)
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_postgres() {
    let server = Postgres::start();
    serves_exactly(&format!("postgres = '{}'", server.url()), |it| {
        server.signal(it)
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn sigterm_waits_for_a_store_that_is_busy() {
    let (redis, (upstream, served)) = (Redis::start(), upstream());
    let store = format!("redis = '{}'", redis.url());
    let mut weir = Weir::start(&upstream.url(""), &config(&store, free_port(), MONTH));
    let url = weir.url("/900/200");
    let busy = async {
        eventually("it is under way", async || served.load(SeqCst) > 0).await;
        redis.cli("CLIENT PAUSE 800");
        weir.process.signal("TERM");
    };
    assert_eq!(tokio::join!(fetch(&url, &CLIENT), busy).0.status, 200);
    exits(&mut weir).await;
    assert_eq!(used(&store), 900);
}
