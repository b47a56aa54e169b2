//! Fair shares of one limit on several servers.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tower_weir::{Overload, Quota, RateLimitLayer, RedisStore, Rule, key};

use crate::{
    exact,
    support::{
        http::{app, call},
        ms,
        redis::Redis,
        secs,
    },
};

const LIMIT: u32 = 100;

/// Each tenant's requests a second, which go to three servers in turn. The last is light.
const RATES: [u32; 4] = [400, 100, 100, 10];

/// What each tenant was served, and what the limit allowed in that time.
async fn three_servers(overload: Overload, lease: Option<Duration>) -> ([f64; 4], f64) {
    const SECONDS: u32 = 6;
    let redis = Redis::start();
    let mut servers = Vec::new();
    for _ in 0..3 {
        let mut builder = RedisStore::builder(redis.url());
        if let Some(term) = lease {
            builder = builder.leased(term);
        }
        let rule = Rule::new("shared", Quota::per_second(LIMIT).burst(30), key::global())
            .fair_by(key::header("tenant").unwrap())
            .overload(overload);
        let layer = RateLimitLayer::from_rules([rule]).unwrap();
        let store = builder.connect().await.unwrap();
        servers.push(app(layer.store("test", store).on_failure(exact())));
    }
    let start = Instant::now();
    let request = async |tenant: usize, index: u32| {
        tokio::time::sleep_until((start + secs(1) * index / RATES[tenant]).into()).await;
        let server = &servers[index as usize % 3];
        call(server, "/", &[("tenant", &tenant.to_string())])
            .await
            .status
            == 200
    };
    let tenant = async |tenant: usize| {
        let replies = join_all((0..SECONDS * RATES[tenant]).map(|index| request(tenant, index)));
        replies.await.into_iter().filter(|&served| served).count() as f64
    };
    let served = join_all([0, 1, 2, 3].map(tenant)).await;
    let allowed = 30.0 + f64::from(LIMIT) * start.elapsed().as_secs_f64();
    (served.try_into().unwrap(), allowed)
}

#[tokio::test]
async fn three_servers_hold_one_limit_and_each_shares_it_fairly() {
    for (overload, lease) in [
        (Overload::reject(), None),
        (Overload::delay(ms(300)), None),
        (Overload::reject(), Some(secs(1))),
    ] {
        let (served, allowed) = three_servers(overload, lease).await;
        println!("{overload:?}: {served:?} of {allowed:.0}");
        let [noisy, first, second, quiet] = served;
        assert!(served.iter().sum::<f64>() <= allowed, "{served:?}");
        assert!(
            quiet >= 54.0 && noisy < 1.4 * first.min(second),
            "{served:?}"
        );
    }
}
