//! The report's figures, compared with those of naive limiters.

use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;
use serde_json::{Value, json};

use crate::{counts, line, replay, support::seeded, visits};

struct Request {
    second: u64,
    client: u8,
    is_login: bool,
    status: u16,
}

/// Random requests in order of time, and a log of them whose lines are out of order.
fn traffic(seed: u64) -> (Vec<Request>, String) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let request = |_| Request {
        second: rng.u64(..900),
        client: rng.u8(1..40).min(rng.u8(1..40)),
        is_login: rng.u8(..3) == 0,
        status: if rng.bool() { 200 } else { 401 },
    };
    let mut requests: Vec<_> = (0..2_000).map(request).collect();
    requests.sort_by_cached_key(|it| it.second + rng.u64(..60));
    let text = |it: &Request| {
        let request = if it.is_login { "POST /login" } else { "GET /" };
        line(
            &format!("192.0.2.{}", it.client),
            it.second,
            request,
            it.status,
        )
    };
    let log = requests.iter().map(text).collect();
    requests.sort_by_key(|it| it.second);
    (requests, log)
}

/// A sliding log of a minute.
#[derive(Default)]
struct Naive(Vec<(u8, u64)>);

impl Naive {
    fn used(&self, request: &Request) -> usize {
        let counts = |&&(client, at): &&_| client == request.client && at + 60 > request.second;
        self.0.iter().filter(counts).count()
    }

    fn add(&mut self, request: &Request) {
        self.0.push((request.client, request.second));
    }
}

const TWO_RULES: &str = r#"rule = [
    { name = "all", limit = "6/min", algorithm = "sliding-log" },
    { name = "login", path = "/login", limit = "2/min", algorithm = "sliding-log", count_statuses = "401" },
]"#;

fn each<'a>(list: &'a Value, name: &'a str) -> impl Iterator<Item = u64> {
    list.as_array()
        .unwrap()
        .iter()
        .map(move |it| it[name].as_u64().unwrap())
}

proptest! {
    #![proptest_config(seeded(6))]

    #[test]
    fn two_rules_decide_as_two_naive_logs(seed: u64) {
        let (requests, log) = traffic(seed);
        let (mut logs, mut expected) = (<[Naive; 2]>::default(), [[0; 4]; 2]);
        let mut refusals = [BTreeMap::<u8, u64>::new(), BTreeMap::new()];
        for request in &requests {
            let rules = 0..1 + usize::from(request.is_login);
            let is_over: Vec<_> = rules.clone().map(|rule| logs[rule].used(request) >= [6, 2][rule]).collect();
            for rule in rules {
                expected[rule][0] += 1;
                if is_over[rule] {
                    expected[rule][3] += 1;
                    *refusals[rule].entry(request.client).or_default() += 1;
                } else if !is_over.contains(&true) {
                    expected[rule][1] += 1;
                    if rule == 0 || request.status == 401 {
                        logs[rule].add(request);
                    }
                }
            }
        }
        let report = replay(TWO_RULES, log);
        prop_assert_eq!(&report["refused"], 2_000 - expected[0][1]);
        for (index, rule) in report["rules"].as_array().unwrap().iter().enumerate() {
            prop_assert_eq!(counts(rule), expected[index]);
            prop_assert_eq!(&rule["clients_hit"], refusals[index].len());
            let mut most: Vec<_> = refusals[index].values().copied().collect();
            most.sort_by(|a, b| b.cmp(a));
            prop_assert!(each(&rule["top_clients"], "refused").eq(most.into_iter().take(10)));
        }
    }

    #[test]
    fn peaks_and_candidates_are_those_of_each_rule_alone(seed: u64) {
        let (requests, log) = traffic(seed);
        let report = replay(TWO_RULES, log);
        for (is_login, rule) in [false, true].into_iter().zip(report["rules"].as_array().unwrap()) {
            let matched = || requests.iter().filter(|it| it.is_login || !is_login);
            let counts = |it: &Request| !is_login || it.status == 401;
            let (mut asked, mut peaks) = (Naive::default(), BTreeMap::<u8, usize>::new());
            for request in matched() {
                if counts(request) {
                    asked.add(request);
                }
                let peak = peaks.entry(request.client).or_default();
                *peak = asked.used(request).max(*peak);
            }
            let mut peaks: Vec<_> = peaks.into_values().collect();
            peaks.sort();
            prop_assert_eq!(&rule["clients"], peaks.len());
            for (name, percent) in [("p50", 50), ("p90", 90), ("max", 100)] {
                prop_assert_eq!(&rule["peaks"][0][name], peaks[(peaks.len() * percent).div_ceil(100) - 1]);
            }
            for candidate in rule["candidates"].as_array().unwrap() {
                let (mut log, mut refused, mut clients) = (Naive::default(), 0, BTreeSet::new());
                for request in matched() {
                    if log.used(request) as u64 >= candidate["count"].as_u64().unwrap() {
                        refused += 1;
                        clients.insert(request.client);
                    } else if counts(request) {
                        log.add(request);
                    }
                }
                prop_assert_eq!([&candidate["refused"], &candidate["clients_refused"]], [refused, clients.len()]);
            }
        }
    }

    #[test]
    fn delays_are_those_of_a_naive_queue(seed: u64) {
        let (requests, log) = traffic(seed);
        // When each client's bucket is full again. It holds 3, and gains one every 20 seconds.
        let (mut whole, mut waits, mut refused) = (BTreeMap::new(), Vec::new(), 0);
        for request in &requests {
            let whole: &mut u64 = whole.entry(request.client).or_default();
            let wait = whole.saturating_sub(request.second + 40);
            if wait > 30 {
                refused += 1;
                continue;
            }
            *whole = request.second.max(*whole) + 20;
            waits.extend((wait > 0).then_some(wait as f64));
        }
        waits.sort_by(f64::total_cmp);
        let config = "[[rule]]\nname = 'a'\nlimit = '3/min'\noverload = 'delay'\nmax_wait = '30s'";
        let (rule, delayed) = (&replay(config, log)["rules"][0], waits.len() as u64);
        prop_assert_eq!(counts(rule), [2_000, 2_000 - delayed - refused, delayed, refused]);
        prop_assert_eq!(&rule["wait_seconds"]["p50"], waits[waits.len().div_ceil(2) - 1]);
        prop_assert_eq!(&rule["wait_seconds"]["max"], waits[waits.len() - 1]);
    }
}

#[test]
fn a_candidate_refuses_what_the_rule_does_with_that_limit() {
    let (_, log) = traffic(1);
    let run = |count: u64, fields: &str| {
        let config = format!("[[rule]]\nname = 'a'\nlimit = '{count}/min'\n{fields}");
        replay(&config, &log)["rules"][0].clone()
    };
    for fields in [
        "block_for = '2min'\ncount_statuses = '401'",
        "algorithm = 'fixed-window'\noverload = 'delay'\nmax_wait = '20s'",
        "algorithm = 'sliding-window'\n[[rule.tier]]\nkeys = '192.0.2.1'\nlimit = '1/min'",
        "overload = 'shed'\npriority = 'low'",
        "block_for = '2min'\nshadow = true",
        "algorithm = 'leaky-bucket'\noverload = 'delay'\nmax_wait = '1min'",
        "algorithm = 'fixed-window'\nresets_at = '2026-01-01T00:00:20Z'",
    ] {
        for candidate in &run(8, fields)["candidates"].as_array().unwrap()[1..6] {
            let rule = run(candidate["count"].as_u64().unwrap(), fields);
            for name in ["refused", "delayed", "clients_refused"] {
                assert_eq!(candidate[name], rule[name], "{name} under {fields}");
            }
        }
    }
}

#[test]
fn the_quotas_of_a_rule_scale_together() {
    let (_, log) = traffic(2);
    let run =
        |limit| replay(&format!("[[rule]]\nname = 'a'\nlimit = {limit}"), &log)["rules"][0].clone();
    let half = &run("['4/10s', '100/h']")["candidates"][2];
    assert_eq!(half["limit"], json!(["50 per hour", "2 per 10 seconds"]));
    assert_eq!(half["refused"], run("['2/10s', '50/h']")["refused"]);
}

#[test]
fn requests_a_period_apart_are_never_in_one_peak() {
    for seconds in [1, 10, 7] {
        let log = visits((0..1_500).flat_map(|burst| [burst * seconds; 2]));
        let report = replay(
            &format!("[[rule]]\nname = 'a'\nlimit = '8/{seconds}s'"),
            log,
        );
        assert_eq!(report["rules"][0]["peaks"][0]["max"], 2);
    }
}

#[test]
fn the_calendar_follows_the_log_and_a_shadow_rule_refuses_nothing() {
    let config = "[[rule]]\nname = 'a'\nlimit = '2/month'\nshadow = true";
    let report = replay(config, visits([0, 1, 29 * 86_400, 30 * 86_400]));
    assert_eq!(counts(&report["rules"][0]), [4, 3, 0, 1]);
    assert_eq!(
        [&report["refused"], &report["rules"][0]["shadow"]],
        [&json!(0), &json!(true)]
    );
}

#[test]
fn a_rule_that_refuses_for_want_of_a_key_leaves_the_others_their_matches() {
    let config = "rule = [{ name = 'a', limit = '9/h', key = 'query:k', missing_key = 'refuse' }, { name = 'b', limit = '9/h' }]";
    let report = replay(
        config,
        visits([0, 1]) + &line("192.0.2.1", 2, "GET /?k=1", 200),
    );
    assert_eq!(
        [0, 1].map(|it| counts(&report["rules"][it])),
        [[3, 1, 0, 2], [3, 1, 0, 0]]
    );
    assert_eq!(report["rules"][1]["refused_by_others"], 2);
}

#[test]
fn a_fair_queue_serves_the_quiet_tenant() {
    let config = "[[rule]]\nname = 'a'\nkey = 'global'\nlimit = '5/s'\nfair_by = 'ip'\noverload = 'delay'\nmax_wait = '2s'";
    let second = |at| {
        line("192.0.2.1", at, "GET /noisy", 200).repeat(20)
            + &line("192.0.2.2", at, "GET /quiet", 200)
    };
    let rule = &replay(config, (0..100).map(second).collect::<String>())["rules"][0];
    let [matched, allowed, delayed, _] = counts(rule);
    assert!(
        matched == 2_100 && (490..=515).contains(&(allowed + delayed)),
        "{rule}"
    );
    assert_eq!(
        (
            &rule["top_paths"][1]["path"],
            &rule["top_paths"][1]["refused"]
        ),
        (&json!("/quiet"), &json!(0))
    );
}

#[test]
fn a_crowd_is_sampled_but_its_few_offenders_are_exact() {
    let visitor = |index: u32| {
        let address = std::net::Ipv4Addr::from_bits(0x0a00_0000 + index).to_string();
        let times = if index.is_multiple_of(10_000) { 4 } else { 1 };
        line(&address, (index / 500).into(), "GET /", 200).repeat(times)
    };
    let rule = &replay(
        "[[rule]]\nname = 'a'\nlimit = '1/s'",
        (0..120_000).map(visitor).collect::<String>(),
    )["rules"][0];
    assert!(
        rule["clients_estimated"] == true
            && rule["clients"].as_u64().unwrap().abs_diff(120_000) < 1_500
    );
    assert_eq!(
        [
            &rule["clients_hit"],
            &rule["refused"],
            &rule["peaks"][0]["max"]
        ],
        [12, 36, 4]
    );
}
