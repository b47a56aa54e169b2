//! A server of the first release, on the same counters as this one.

use bytes::BufMut;
use tower_weir::{Key, Quota, RateLimitLayer, Rule, key};

use crate::{
    connect, exact,
    support::{
        algorithms,
        http::{app, passes},
        redis::Redis,
        refunds::{Logins, login},
        secs, yearly,
    },
};

/// One request through the first release's script, on the only key there is. True if it is admitted.
fn take_as_released(redis: &Redis, algorithm: u8, size: u32, quota: Quota, block: u64) -> bool {
    let mut step = vec![0, 0, 0, 0, 1, algorithm];
    step.put_u32_le(quota.count());
    step.put_u32_le(size);
    for number in [quota.period().as_micros() as u64, 1, 0, 0, block] {
        step.put_u64_le(number);
    }
    let mut connection = redis::Client::open(redis.url()).unwrap();
    let script = redis::Script::new(include_str!("../fixtures/first-release.lua"));
    let reply: Vec<u8> = (script
        .key(&redis.keys()[0])
        .arg(step)
        .invoke(&mut connection))
    .unwrap();
    assert_eq!(reply[37..], [0; 4], "it took the value for a foreign one");
    // The reply's current time and its time to retry.
    reply[..8] == reply[16..24]
}

#[tokio::test]
async fn old_and_new_servers_hold_one_limit_and_one_block() {
    let redis = Redis::start();
    let sizes = [10, 10, 10, 0, 0, 0, 10];
    for ((algorithm, size), quota) in (1..).zip(sizes).zip(algorithms(yearly(10))) {
        // The old script takes its general path for a rule that blocks, and its fast path otherwise.
        for block in [0, 900_000_000] {
            redis.cli("FLUSHALL");
            let store = connect(&redis).await;
            let rule = login(quota).count_only_failures().block_for(secs(900));
            let new = Logins::new(
                &|layer| layer.store("mixed", store.clone()).on_failure(exact()),
                rule,
            );
            let old = || take_as_released(&redis, algorithm, size, quota, block);
            let mut admitted = new.passes(1, 401).await;
            let success = new.begin().await.unwrap();
            admitted += usize::from(old());
            success.answer(200).await;
            for _ in 0..10 {
                admitted += new.passes(1, 401).await + usize::from(old());
            }
            assert_eq!(admitted, 10, "{quota}");
        }
    }
}

#[tokio::test]
async fn the_first_release_still_reads_a_count_that_is_blocked_by_hand() {
    let (redis, quota) = (Redis::start(), yearly(3));
    let rule = Rule::new("api", quota, key::global());
    let layer = RateLimitLayer::from_rules([rule]).unwrap();
    let layer = layer
        .store("mixed", connect(&redis).await)
        .on_failure(exact());
    let (handle, app) = (layer.handle(), app(layer));
    assert_eq!(passes(&app, 2, "/", &[]).await, 2);
    handle
        .block("api", Key::global(), secs(3_600))
        .await
        .unwrap();
    assert!(!take_as_released(&redis, 1, 3, quota, 0));
    assert_eq!(
        handle.usage("api", Key::global()).await.unwrap()[0].used(),
        2
    );
}
