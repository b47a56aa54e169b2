//! The programs that docs/recipes.md shows, each started and then called over a socket.

use std::{
    fs,
    process::Command,
    sync::{Arc, Mutex},
    time::Instant,
};

use axum::{Router, body::Body, http::StatusCode};
use futures_util::{SinkExt, StreamExt, future::join_all};
use tokio_tungstenite::{connect_async, tungstenite::Message};

use crate::support::{
    eventually, example,
    http::{Reply, Server, client, fetch, request},
    ms,
    process::{Process, free_port, output},
    redis::Redis,
};

/// The running program, and its address.
fn start(command: &mut Command) -> (Process, String) {
    let port = free_port();
    let address = format!("127.0.0.1:{port}");
    let mut process = Process::spawn(command.env("LISTEN", &address));
    process.wait_for_port(port);
    (process, address)
}

fn recipe(name: &str) -> Command {
    Command::new(example(name))
}

async fn passes(url: &str, headers: &[(&str, &str)]) -> usize {
    let mut passed = 0;
    for _ in 0..8 {
        passed += usize::from(fetch(url, headers).await.status == 200);
    }
    passed
}

#[test]
fn the_page_shows_each_program_as_it_is() {
    let sections: Vec<_> = include_str!("../../docs/recipes.md")
        .split("\n## ")
        .skip(1)
        .collect();
    assert_eq!(sections.len(), 10);
    for section in sections {
        let between = |start, end| {
            section
                .split_once(start)
                .unwrap()
                .1
                .split_once(end)
                .unwrap()
                .0
        };
        let source =
            fs::read_to_string(format!("examples/{}", between("(../examples/", ")"))).unwrap();
        assert_eq!(
            source.split_once("\n\n").unwrap().1,
            between("```rust,no_run\n", "```")
        );
    }
}

#[tokio::test]
async fn plans_from_a_database() {
    let dir = tempfile::TempDir::new().unwrap();
    let rows =
        "CREATE TABLE plans (token TEXT, per_minute INTEGER); INSERT INTO plans VALUES ('pro', 5)";
    let database = rusqlite::Connection::open(dir.path().join("plans.db")).unwrap();
    database.execute_batch(rows).unwrap();
    let (_server, address) = start(recipe("plans_table").current_dir(&dir));
    for (token, plan) in [("Bearer pro", 5), ("Bearer other", 2)] {
        assert_eq!(
            passes(&format!("http://{address}/"), &[("authorization", token)]).await,
            plan
        );
    }
}

#[tokio::test]
async fn a_login_form() {
    let (_server, address) = start(&mut recipe("login_form"));
    let log_in = async |user: &str, password: &str| {
        let form = [("content-type", "application/x-www-form-urlencoded")];
        let head = request(&format!("POST http://{address}/login"), &form);
        let request = head.map(|_| Body::from(format!("user={user}&password={password}")));
        let reply = Reply::read(client(false).request(request).await.unwrap()).await;
        format!("{} {}", reply.status, reply.header("location"))
    };
    let wrong = "303 /login?error=wrong";
    for _ in 0..2 {
        assert_eq!(
            [log_in("ann", "a").await, log_in("Ann", "b").await],
            [wrong; 2]
        );
        assert_eq!(log_in("ann", "right").await, "303 /");
    }
    for user in ["ann", "ANN", "+ann"] {
        assert_eq!(log_in(user, "c").await, wrong);
    }
    assert_eq!(log_in("ann", "right").await, "303 /login?error=wait");
    assert_eq!(
        [
            log_in("b", "a").await,
            log_in("c", "a").await,
            log_in("d", "a").await
        ],
        [wrong, wrong, "429 "]
    );
}

#[tokio::test]
async fn cors() {
    let (_server, address) = start(&mut recipe("cors"));
    let (url, origin) = (
        format!("http://{address}/"),
        ("origin", "https://app.example"),
    );
    for _ in 0..2 {
        let preflight = [origin, ("access-control-request-method", "GET")];
        assert_eq!(
            fetch(&format!("OPTIONS {url}"), &preflight).await.status,
            200
        );
    }
    for status in [200, 429] {
        let reply = fetch(&url, &[origin, ("authorization", "Bearer a")]).await;
        assert_eq!(
            (reply.status, &*reply.header("access-control-allow-origin")),
            (status, origin.1)
        );
        assert!(
            reply
                .header("access-control-expose-headers")
                .contains("retry-after")
        );
    }
}

#[tokio::test]
async fn websocket_messages() {
    let (_server, address) = start(&mut recipe("websocket"));
    let open = async || {
        connect_async(format!("ws://{address}/"))
            .await
            .map(|(socket, _)| socket)
    };
    let mut sockets = [open().await.unwrap(), open().await.unwrap()];
    assert!(open().await.unwrap_err().to_string().contains("429"));
    for turn in 0..6 {
        let socket = &mut sockets[turn % 2];
        socket.send("hi".into()).await.unwrap();
        match socket.next().await.unwrap().unwrap() {
            Message::Close(Some(frame)) => assert_eq!((turn, u16::from(frame.code)), (5, 1008)),
            echo => assert!(turn < 5 && echo == "hi".into()),
        }
    }
    eventually("the closed socket's place is free", async || {
        open().await.is_ok()
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn pacing_reqwest() {
    let arrivals = Arc::new(Mutex::new(Vec::new()));
    let seen = arrivals.clone();
    let provider = Server::start(Router::new().fallback(async move || {
        let mut seen = seen.lock().unwrap();
        seen.push(Instant::now());
        let status = if seen.len() == 2 {
            StatusCode::TOO_MANY_REQUESTS
        } else {
            StatusCode::OK
        };
        (status, [("retry-after", "1")])
    }));
    let url = format!("http://{}/", provider.address);
    let printed = output(
        recipe("reqwest")
            .env("URL", url)
            .env("NO_PROXY", "127.0.0.1"),
    );
    assert_eq!(printed, "200 OK\n429 Too Many Requests\n200 OK\n200 OK\n");
    let arrivals = arrivals.lock().unwrap();
    assert!(arrivals[2] - arrivals[1] >= ms(990) && arrivals[3] - arrivals[1] >= ms(1_090));
}

#[tokio::test]
async fn per_route_limits_on_one_redis() {
    let redis = Redis::start();
    let servers = [(); 2].map(|()| start(recipe("per_route_redis").env("REDIS_URL", redis.url())));
    for (route, limit) in [("search", 5), ("export", 2)] {
        let [first, second] = servers
            .each_ref()
            .map(|(_, address)| format!("http://{address}/{route}"));
        assert_eq!(
            [passes(&first, &[]).await, passes(&second, &[]).await],
            [limit, 0]
        );
    }
}

#[tokio::test]
async fn an_error_body() {
    let (_server, address) = start(&mut recipe("error_body"));
    let url = format!("http://{address}/");
    assert_eq!(fetch(&url, &[]).await.status, 200);
    let reply = fetch(&url, &[]).await;
    assert_eq!(
        (reply.status, &*reply.header("content-type")),
        (429, "application/json")
    );
    assert!(
        reply.json()["error"]["code"] == "rate_limited" && !reply.header("retry-after").is_empty()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn api_keys_from_a_database() {
    let (_server, address) = start(&mut recipe("api_keys"));
    let url = format!("http://{address}/");
    let status = async |api_key: String| fetch(&url, &[("x-api-key", &api_key)]).await.status;
    let flood = || join_all((0..200).map(|number| status(format!("invented-{number}"))));
    let valid = |api_key: &str| join_all(vec![api_key.to_owned(); 240].into_iter().map(status));
    let started = Instant::now();
    // All requests come from one address. Valid keys must pass during the flood, and after it has used up the
    // address's failed look-ups.
    let (first, ann) = tokio::join!(flood(), valid("ann-key"));
    let (second, bob) = (flood().await, valid("bob-key").await);
    assert!(ann.iter().chain(&bob).all(|status| *status == 200));
    let count = |status| {
        first
            .iter()
            .chain(&second)
            .filter(|it| **it == status)
            .count()
    };
    let most = 17 + started.elapsed().as_secs() as usize / 6;
    assert!((10..=most).contains(&count(401)), "{} look-ups", count(401));
    assert_eq!(count(401) + count(429), 400);
    assert!(valid("ann-key").await.contains(&429));
}

#[tokio::test]
async fn a_user_from_an_extractor() {
    let (_server, address) = start(&mut recipe("extractor"));
    let url = format!("http://{address}/");
    for (token, passed) in [
        ("Bearer ann-phone", 3),
        ("Bearer ann-laptop", 0),
        ("Bearer bob", 3),
    ] {
        assert_eq!(passes(&url, &[("authorization", token)]).await, passed);
    }
    assert_eq!(fetch(&url, &[]).await.status, 401);
}

#[tokio::test]
async fn pacing_a_download() {
    let (_server, address) = start(&mut recipe("download"));
    let (url, started) = (format!("http://{address}/"), Instant::now());
    for reply in join_all([(); 2].map(|()| fetch(&url, &[]))).await {
        assert_eq!(reply.body.len(), 1_000_000);
    }
    assert!(started.elapsed() >= ms(2_000 - 64));
}
