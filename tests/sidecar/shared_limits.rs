//! One limit that sidecars share through Redis.

use std::process::Command;

use crate::{
    rule,
    support::{http::fetch, redis::Redis, weir::Weir},
};

#[tokio::test(flavor = "multi_thread")]
async fn two_sidecars_on_one_redis_hold_one_limit() {
    let (redis, upstream) = (
        Redis::configured("requirepass p@ss/word"),
        crate::upstream::start(),
    );
    let store = format!(
        "[store]\nredis = 'redis://:${{PASSWORD}}@127.0.0.1:{}'\non_failure = 'closed'\ndeadline = '5s'\n",
        redis.port
    );
    let sidecars = [(); 2].map(|()| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_weir"));
        command.env("PASSWORD", "p@ss/word");
        Weir::launch(
            command,
            &upstream.url(""),
            &[store.clone(), rule("limit = '50/day'")].concat(),
        )
    });
    let send = async |index: usize| fetch(&sidecars[index % 2].url("/"), &[]).await.status;
    let mut statuses = futures_util::future::join_all((0..200).map(send)).await;
    statuses.sort_unstable();
    assert_eq!(statuses, [[200; 50].as_slice(), &[429; 150]].concat());
}

#[tokio::test(flavor = "multi_thread")]
async fn leased_tokens_go_back_at_sigterm() {
    let (redis, upstream) = (Redis::start(), crate::upstream::start());
    let config = format!(
        "[store]\nredis = '{}'\nlease = '1min'\ndeadline = '5s'\n{}",
        redis.url(),
        rule("limit = '1000/3000d'")
    );
    let mut weir = Weir::start(&upstream.url(""), &config);
    for _ in 0..60 {
        assert_eq!(fetch(&weir.url("/"), &[]).await.status, 200);
    }
    weir.process.signal("TERM");
    tokio::task::block_in_place(|| weir.process.0.wait()).unwrap();
    let next = Weir::start(&upstream.url(""), &config);
    let reply = fetch(&next.url("/"), &[]).await;
    assert_eq!(reply.header("x-ratelimit-remaining"), "939");
}
