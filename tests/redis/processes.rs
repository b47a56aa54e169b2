//! Several server processes under one limit.

use std::process::Command;

use futures_util::future::join_all;

use crate::support::{
    example,
    http::{Reply, client, request},
    process::{Process, free_port},
    redis::Redis,
};

#[tokio::test(flavor = "multi_thread")]
async fn three_servers_admit_exactly_the_limit_on_one_redis_and_on_a_cluster() {
    let (single, cluster) = (Redis::start(), Redis::cluster());
    for stores in [[&single; 3], cluster.each_ref()] {
        let servers = stores.map(|redis| {
            let port = free_port();
            let mut process = Process::spawn(
                Command::new(example("redis_server"))
                    .args([format!("127.0.0.1:{port}"), redis.url()]),
            );
            process.wait_for_port(port);
            (process, port)
        });
        // HTTP/2 carries the 5,000 requests at once over 30 connections.
        let clients = [(); 10].map(|()| client(true));
        let send = async |index: usize| {
            let url = format!("http://127.0.0.1:{}/", servers[index % 3].1);
            Reply::read(
                clients[index % 10]
                    .request(request(&url, &[("x-api-key", "one")]))
                    .await
                    .unwrap(),
            )
            .await
            .status
        };
        let statuses = join_all((0..5_000).map(send)).await;
        let count = |status| statuses.iter().filter(|&&seen| seen == status).count();
        assert_eq!((count(200), count(429)), (1_000, 4_000));
    }
}
