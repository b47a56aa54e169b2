//! The format of the keys and values that are stored in Redis.

use std::net::IpAddr;

use sha2::{Digest, Sha256};
use tower_weir::{Key, Quota, store::State};

use crate::{
    connect, limiter,
    support::{algorithms, redis::Redis, secs, yearly},
};

#[tokio::test]
async fn every_key_expires_after_its_quota_is_whole_and_hides_the_clients_key() {
    let redis = Redis::start();
    let store = connect(&redis).await;
    for quota in [Quota::per_minute(4), yearly(4)]
        .into_iter()
        .flat_map(algorithms)
    {
        redis.cli("FLUSHALL");
        let limiter = limiter(quota, &store);
        let _ = limiter.check_n_async("s3cret", 4).await;
        let start = std::time::Instant::now();
        let whole_in = limiter
            .reserve_async("s3cret", 2, secs(86_400 * 999))
            .await
            .reset_after();

        // SHA-256 of the byte 2, for text, and the key.
        let digest: String = Sha256::digest(b"\x02s3cret")[..16]
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect();
        let name = format!("weir:v1:{{{digest}}}:test:default:0");
        assert_eq!(redis.keys(), [name.as_str()]);
        let lives = crate::support::ms(redis.cli(&format!("PTTL {name}")).parse().unwrap());
        assert!(
            lives + start.elapsed() >= whole_in && lives <= whole_in + secs(2),
            "{quota}: {lives:?} for {whole_in:?}"
        );
    }
}

/// Stores a recorded sample, and says how many keys it has.
fn restore(redis: &Redis, sample: &str) -> usize {
    let mut connection = redis::Client::open(redis.url()).unwrap();
    let lines = sample.lines().filter(|line| !line.starts_with('#'));
    let restore = |line: &&str| {
        let (name, hex) = line.split_once(' ').unwrap();
        let value: Vec<u8> = (0..hex.len())
            .step_by(2)
            .map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap())
            .collect();
        assert_eq!(State::from_bytes(&value).unwrap().to_bytes(), value);
        redis::cmd("SET")
            .arg(name)
            .arg(value)
            .exec(&mut connection)
            .unwrap();
    };
    lines.inspect(restore).count()
}

/// The sample is of format 2, and must never be changed: later releases must read it.
#[cfg(feature = "calendar")]
#[tokio::test]
async fn a_recorded_sample_of_format_2_opens_whole() {
    let redis = Redis::start();
    assert_eq!(
        restore(&redis, include_str!("../fixtures/redis-format-2.txt")),
        1
    );
    let decision = limiter(Quota::per_month(10), &connect(&redis).await)
        .check_async("client-0")
        .await;
    assert_eq!(decision.remaining(), 2);
    assert!(decision.reset_after() <= secs(31 * 86_400));
}

/// The sample is of format 3, and must never be changed: later releases must read it.
#[cfg(feature = "calendar")]
#[tokio::test]
async fn a_recorded_sample_of_format_3_opens_whole() {
    let redis = Redis::start();
    assert_eq!(
        restore(&redis, include_str!("../fixtures/redis-format-3.txt")),
        2
    );
    for (key, window) in [
        ("client-0", Quota::per_month(0)),
        ("client-1", yearly(0).fixed_window()),
    ] {
        let quota = window.with_count(20_000_000_000).unwrap();
        let decision = limiter(quota, &connect(&redis).await)
            .check_async(key)
            .await;
        assert_eq!(decision.remaining(), 12_999_999_999);
    }
}

/// The sample was written by format 1, and must never be changed: later releases must read it.
#[tokio::test]
async fn a_recorded_sample_of_format_1_opens_whole() {
    let redis = Redis::start();
    assert_eq!(
        restore(&redis, include_str!("../fixtures/redis-format-1.txt")),
        8
    );
    // The sample's times lie in 2100, so to Redis the clock has stepped back, which keeps what is
    // spent and makes this test independent of today's date.
    let store = connect(&redis).await;
    let quotas = algorithms(yearly(10)).into_iter().chain([yearly(10)]);
    for (index, quota) in quotas.enumerate() {
        assert_eq!(
            limiter(quota, &store)
                .check_async(format!("client-{index}"))
                .await
                .remaining(),
            2,
            "{quota}"
        );
    }
}

#[test]
fn keys_of_every_kind_keep_their_encoding() {
    let address = |text: &str| Key::from(text.parse::<IpAddr>().unwrap());
    let cases: [(Key, &[u8]); 8] = [
        (Key::global(), b"\0"),
        ("ab".into(), b"\x02ab"),
        (258.into(), b"\x03\x02\x01\0\0\0\0\0\0"),
        (
            (1u128 << 64).into(),
            b"\x04\0\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0",
        ),
        ((-1).into(), &[[5].as_slice(), &[0xff; 16]].concat()),
        (address("192.0.2.1"), b"\x06\xc0\0\x02\x01"),
        (
            address("2001:db8::1"),
            b"\x06\x20\x01\x0d\xb8\0\0\0\0\0\0\0\0\0\0\0\x01",
        ),
        (
            ("a", Key::global()).into(),
            b"\x07\x02\x01\0\0\0\0\0\0\0a\0\0\0\0\0\0\0\0\0",
        ),
    ];
    for (key, bytes) in cases {
        assert_eq!(key.to_bytes(), bytes);
    }
}

#[tokio::test]
async fn the_sample_of_a_block_by_hand_is_read_as_one() {
    let redis = Redis::start();
    assert_eq!(
        restore(&redis, include_str!("../fixtures/redis-block.txt")),
        1
    );
    let decision = limiter(yearly(4), &connect(&redis).await)
        .check_async("s3cret")
        .await;
    assert!(
        decision
            .retry_after()
            .is_some_and(|it| (secs(3_500)..=secs(3_600)).contains(&it))
    );
}
