//! Arbitrary bytes, thrown at each parser in the crate.
//!
//! Each also gets megabytes built to make a quadratic parser take hours, so these tests ending at
//! all shows that the time is linear.

use std::sync::{Arc, Mutex};

use futures_util::FutureExt;
use http::HeaderValue;
use proptest::prelude::*;
use tower_weir::{
    Limiter, Quota, RateLimitLayer, Rule,
    key::{self, ClientIp},
    store::{self, Answer, Charge, State, Store},
};

use crate::{
    client_address::head,
    support::{algorithms, http::request, ms, secs, seeded},
};

#[test]
fn quotas_read_as_people_type_them() {
    let per = |count, period| Quota::new(count, period).unwrap();
    let cases = [
        ("100/min", Quota::per_minute(100)),
        ("100 per minute", Quota::per_minute(100)),
        ("100r/m", Quota::per_minute(100)),
        (" 100 Requests Per 2 Hours ", per(100, secs(7_200))),
        ("10/30s", per(10, secs(30))),
        ("1,000/Hour", Quota::per_hour(1_000)),
        ("10_000/day", Quota::per_day(10_000)),
        ("5 / 250ms", per(5, ms(250))),
        ("3/1.5s", per(3, ms(1_500))),
        ("0/s", Quota::per_second(0)),
    ];
    for (text, quota) in cases {
        assert_eq!(text.parse(), Ok(quota), "{text}");
    }
}

#[test]
fn an_unclear_quota_is_refused_with_its_text_and_the_fix() {
    let cases = [
        ("100", "such as \"100/min\""),
        ("1.000/s", "write digits"),
        ("1,5/s", "write digits"),
        ("-1/s", "write digits"),
        ("100/60", "add a unit"),
        ("100/0 months", "1 month to 10 years"),
        ("100/fortnight", "not a unit"),
        ("1/0s", "give it a length"),
        ("1/1.000s", "smaller unit"),
        ("4294967296/s", "at most 4294967295"),
        ("1/99999999999999999999999d", "at most 3660 days"),
    ];
    for (text, fix) in cases {
        let error = text.parse::<Quota>().unwrap_err().to_string();
        assert!(error.contains(text) && error.contains(fix), "{error}");
    }
}

fn client(header: &'static str, line: &[u8]) -> std::net::IpAddr {
    let mut head = head("127.0.0.1", &[]);
    let printable: Vec<u8> = line
        .iter()
        .map(|&byte| {
            if byte < b' ' || byte == 0x7f {
                b' '
            } else {
                byte
            }
        })
        .collect();
    head.headers
        .insert(header, HeaderValue::from_bytes(&printable).unwrap());
    ClientIp::new()
        .trusted_proxies(["127.0.0.1"])
        .unwrap()
        .header(header)
        .unwrap()
        .address(&head)
        .unwrap()
}

fn normal(path: &str) -> Vec<u8> {
    key::path()(&request(path, &[]).into_parts().0)
        .unwrap()
        .to_bytes()[1..]
        .to_vec()
}

/// One key's state as bytes.
#[derive(Default)]
struct Blob(Mutex<(Vec<u8>, u64)>);

impl Store for Blob {
    fn apply(&self, charges: &[Charge]) -> Answer {
        let (bytes, now) = &mut *self.0.lock().unwrap();
        let mut states = [State::from_bytes(bytes).unwrap_or_default()];
        *now += 1;
        let verdict = store::settle(charges, &mut states, secs(1_800_000_000 + *now));
        *bytes = states[0].to_bytes();
        Answer::ready(Ok(verdict))
    }
}

fn pieces(pieces: &'static [&'static str]) -> impl Strategy<Value = String> {
    prop::collection::vec(prop::sample::select(pieces), 0..12).prop_map(|pieces| pieces.concat())
}

proptest! {
    #![proptest_config(seeded(1_000))]

    #[test]
    fn a_quota_is_refused_or_reads_back_the_same(
        text in prop_oneof![".*", pieces(&["1", "0", "99999999999", ",", "000", "_", ".", "/", "per", " ", "r", "s", "m", "d", "\u{b5}"])],
    ) {
        match text.parse::<Quota>() {
            Ok(quota) => prop_assert_eq!(format!("{}/{}us", quota.count(), quota.period().as_micros()).parse(), Ok(quota)),
            Err(error) => prop_assert!(error.to_string().starts_with("bad quota")),
        }
    }

    #[test]
    fn no_bytes_to_the_left_change_the_client(
        junk in prop_oneof![any::<Vec<u8>>(), pieces(&["\"", "\\", ",", ";", "for=", "[", "]", ":", "::1", "127.0.0.1"]).prop_map(String::into_bytes)],
    ) {
        for (header, entry) in [("x-forwarded-for", ", 192.0.2.7"), ("forwarded", ", for=\"192.0.2.7:1\"")] {
            client(header, &junk);
            prop_assert_eq!(client(header, &[&junk, entry.as_bytes()].concat()), std::net::Ipv4Addr::new(192, 0, 2, 7));
        }
    }

    #[test]
    fn a_normalised_path_has_no_empty_or_dot_segments(
        path in prop_oneof!["(%[0-9a-f]{2}|[a-z/.%])*", pieces(&["/", ".", "..", "%2e", "%2F", "%", "%ff", "a"])],
    ) {
        let normal = normal(&format!("/{path}"));
        let mut segments = normal[1..].split(|&byte| byte == b'/');
        prop_assert!(normal == b"/" || segments.all(|segment| !matches!(segment, b"" | b"." | b"..")));
    }

    #[test]
    fn a_route_pattern_is_accepted_or_explained(pattern in prop_oneof![".*", pieces(&["/", "{", "}", "*", "a", ":", "..", "%7B"])]) {
        let result = RateLimitLayer::from_rules([Rule::new("a", Quota::per_second(1), key::global()).path(pattern)]);
        prop_assert!(result.err().is_none_or(|error| error.to_string().contains("bad path")));
    }

    #[test]
    fn a_damaged_state_is_refused_or_usable(
        algorithm in 0..7usize,
        changes_period in any::<bool>(),
        damage in prop::collection::vec((0..200usize, any::<u8>()), 0..6),
        cut in prop::option::weighted(0.2, 0..150usize),
        noise in any::<Vec<u8>>(),
    ) {
        let store = Arc::new(Blob::default());
        let limiter = Limiter::with_store(algorithms(Quota::per_minute(10))[algorithm], "test", store.clone());
        let check = || limiter.reserve_async("key", 1, secs(60)).now_or_never().unwrap();
        prop_assert!((0..3).all(|_| check().is_allowed()));
        if changes_period {
            let shorter = Limiter::with_store(algorithms(Quota::per_second(10))[algorithm], "test", store.clone());
            prop_assert!(shorter.check_async("key").now_or_never().unwrap().is_allowed());
        }
        {
            let bytes = &mut store.0.lock().unwrap().0;
            let len = bytes.len();
            damage.iter().for_each(|&(index, byte)| bytes[index % len] = byte);
            bytes.truncate(cut.unwrap_or(len));
            for bytes in [&*bytes, &noise] {
                prop_assert!(State::from_bytes(bytes).ok().is_none_or(|state| state.to_bytes() == *bytes));
            }
        }
        prop_assert!(check().remaining() < 10);
    }
}

#[test]
fn a_state_with_a_slot_booked_centuries_ahead_is_refused() {
    let store = Arc::new(Blob::default());
    let limiter = Limiter::with_store(Quota::per_minute(10).sliding_log(), "test", store.clone());
    assert!(
        limiter
            .check_async("key")
            .now_or_never()
            .unwrap()
            .is_allowed()
    );
    let mut bytes = store.0.lock().unwrap().0.clone();
    assert!(State::from_bytes(&bytes).is_ok());
    // The time of the log's only entry.
    bytes[50..58].copy_from_slice(&(1u64 << 62).to_le_bytes());
    assert!(State::from_bytes(&bytes).is_err());
}

#[test]
fn huge_hostile_inputs_take_linear_time() {
    const SIZE: usize = 2_000_000;
    for piece in ["1", "1,000", "_", "per", " ", "1."] {
        assert!(
            piece
                .repeat(SIZE / piece.len())
                .parse::<Quota>()
                .unwrap_err()
                .to_string()
                .len()
                < 400
        );
        assert!(
            format!("{0}/{0}s", piece.repeat(SIZE / piece.len()))
                .parse::<Quota>()
                .is_err()
        );
    }
    for piece in [
        "\\",
        "\\\"",
        "\"",
        ";",
        "for=127.0.0.1,",
        "127.0.0.1,",
        "[",
        " ",
    ] {
        for header in ["x-forwarded-for", "forwarded"] {
            assert!(client(header, piece.repeat(SIZE / piece.len()).as_bytes()).is_loopback());
        }
    }
    // A URI holds at most 64 KiB.
    assert_eq!(
        normal(&["/a".repeat(12_000), "/..".repeat(12_000)].concat()),
        b"/"
    );
    let mut log = State::default().to_bytes();
    log[1] = 6;
    log.resize(50 + SIZE / 12 * 12, 1);
    assert!(State::from_bytes(&log).is_err());
}
