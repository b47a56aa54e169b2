//! Fair shares of a shared limit.

use std::time::Duration;

use tower_weir::{InFlight, Overload, Priority, Quota, RateLimitLayer, Rule, key};

use self::simulation::{
    Arrivals::{Bursty, Random, Regular},
    Figures, Served, Tenant, crowd, fair, run,
};
use crate::{
    common::{layer, user},
    support::{
        http::{app, call, passes},
        ms,
        remote::{Health, Remote},
        secs,
    },
    traffic::{self, send},
};

#[path = "../../examples/fairness/simulation.rs"]
mod simulation;

fn shared(per_second: u32) -> Rule {
    Rule::new("shared", Quota::per_second(per_second), key::global())
}

fn cap(max: u32) -> Rule {
    Rule::in_flight("cap", InFlight::max(max), key::global())
}

fn responses() -> [Overload; 3] {
    [
        Overload::reject(),
        Overload::delay(secs(1)),
        Overload::shed(),
    ]
}

fn by_header(rule: Rule) -> Rule {
    rule.fair_by(key::header("tenant").unwrap())
}

#[track_caller]
fn assert_near(results: &[Served], of: impl Fn(&Served) -> f64, expected: &[f64]) {
    let found: Vec<_> = results.iter().map(of).collect();
    let is_near = |(found, expected): (&f64, &f64)| (found / expected - 1.0).abs() <= 0.05;
    assert!(
        found.iter().zip(expected).all(is_near),
        "{found:?} is not {expected:?}"
    );
}

fn served(result: &Served) -> f64 {
    result.served as f64
}

#[tokio::test(start_paused = true)]
async fn a_quiet_tenant_is_served_beside_noisy_ones_only_with_fairness() {
    let mut tenants =
        [(50.0, Random), (50.0, Random), (1.0, Regular)].map(|it| Tenant::new(it.0, it.1));
    // Offset the quiet tenant, or its requests would arrive just as each token refills.
    tenants[2].starts = ms(570);
    for overload in responses() {
        let rule = shared(10).overload(overload);
        let without = run(rule.clone(), &tenants, 2..62).await;
        assert!(without[2].served < 20, "{without:?}");
        let with = run(fair(rule), &tenants, 2..62).await;
        assert_eq!(with[2].served, 60);
        assert_near(&with, served, &[270.0, 270.0]);
    }
}

async fn crowd_fares_well(count: usize, limit: u32, seconds: u64) {
    for overload in responses() {
        for (light, heavy) in [(Regular, Regular), (Random, Random), (Bursty, Random)] {
            let tenants = crowd(count, limit.into(), light, heavy);
            let results = run(
                fair(shared(limit).overload(overload)),
                &tenants,
                5..5 + seconds,
            )
            .await;
            let figures = Figures::of(&results, f64::from(limit) * seconds as f64);
            assert!(
                figures.light_served >= 0.99
                    && figures.heavy_spread <= 0.1
                    && (0.95..=1.0 + 2.0 / seconds as f64).contains(&figures.used),
                "{overload:?}, {light:?} and {heavy:?}: {figures:?}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn two_tenants_get_their_shares() {
    crowd_fares_well(2, 20, 15).await;
}

#[tokio::test(start_paused = true)]
async fn ten_tenants_get_their_shares() {
    crowd_fares_well(10, 40, 40).await;
}

#[tokio::test(start_paused = true)]
async fn a_thousand_tenants_get_their_shares() {
    let light = (0..990).map(|_| Tenant::new(0.1, Random));
    let heavy = (0..10).map(|index| Tenant::new(if index == 0 { 2_000.0 } else { 60.0 }, Random));
    let tenants: Vec<_> = heavy.chain(light).collect();
    let results = run(fair(shared(300)), &tenants, 5..35).await;
    assert_near(&results, served, &[603.0; 10]);
    let (sent, served) =
        (results[10..].iter()).fold((0, 0), |sum, it| (sum.0 + it.sent, sum.1 + it.served));
    assert!(served * 100 >= sent * 99, "{served} of {sent}");
}

#[tokio::test(start_paused = true)]
async fn shares_follow_weights_and_count_cost() {
    let heavy = Tenant::new(100.0, Random);
    let tenants = [
        heavy,
        Tenant { weight: 3, ..heavy },
        Tenant { cost: 5, ..heavy },
    ];
    for overload in responses() {
        let results = run(fair(shared(100).overload(overload)), &tenants, 5..45).await;
        assert_near(&results, served, &[800.0, 2_400.0, 160.0]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_tenant_alone_has_the_whole_burst_and_rate() {
    let app = app(RateLimitLayer::from_rules([by_header(shared(50))]).unwrap());
    assert_eq!(passes(&app, 60, "/", &[("tenant", "a")]).await, 50);
    // A tenant that has come and gone must not reduce this one's share.
    assert_eq!(passes(&app, 1, "/", &[("tenant", "b")]).await, 0);
    tokio::time::advance(secs(3)).await;
    assert_eq!(passes(&app, 60, "/", &[("tenant", "a")]).await, 50);

    let results = run(fair(shared(50)), &[Tenant::new(200.0, Random)], 40..60).await;
    assert!(results[0].served >= 990, "{results:?}");
}

#[tokio::test(start_paused = true)]
async fn a_newcomer_reaches_its_share_within_two_periods() {
    let heavy = Tenant::new(300.0, Random);
    let tenants = [
        heavy,
        heavy,
        Tenant {
            starts: secs(20),
            rate: 100.0,
            ..heavy
        },
    ];
    for overload in responses() {
        let results = run(fair(shared(90).overload(overload)), &tenants, 22..24).await;
        assert!(results[2].served >= 54, "{overload:?}: {results:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_light_tenant_does_not_wait_behind_a_backlog() {
    let tenants = [Tenant::new(200.0, Random), Tenant::new(1.0, Random)];
    for quota in [
        Quota::per_second(20),
        Quota::per_second(20).leaky_bucket(200),
    ] {
        let rule = Rule::new("shared", quota, key::global()).overload(Overload::delay(secs(5)));
        let results = run(fair(rule), &tenants, 5..35).await;
        assert!(
            results[0].longest_wait > secs(4) && results[0].longest_wait <= ms(5_002),
            "{results:?}"
        );
        assert!(results[1].longest_wait <= ms(150), "{results:?}");
        assert_eq!(results[1].served, results[1].sent);
    }
}

#[tokio::test(start_paused = true)]
async fn priority_comes_before_fairness() {
    let tenant = |rate, priority| Tenant {
        priority,
        ..Tenant::new(rate, Random)
    };
    let tenants = [
        tenant(80.0, Priority::Critical),
        tenant(400.0, Priority::Low),
        tenant(40.0, Priority::Low),
    ];
    let results = run(
        fair(shared(100).overload(Overload::shed())),
        &tenants,
        5..65,
    )
    .await;
    assert_eq!(results[0].served, results[0].sent);
    let rest = (6_000.0 - served(&results[0])) / 2.0;
    assert_near(&results[1..], served, &[rest, rest]);
}

#[tokio::test(start_paused = true)]
async fn a_cap_is_shared_by_the_time_that_places_are_held() {
    let tenant = |rate, work: Duration| Tenant {
        work,
        ..Tenant::new(rate, Random)
    };
    let tenants = [
        tenant(1_000.0, ms(100)),
        tenant(200.0, ms(400)),
        tenant(10.0, ms(100)),
    ];
    for overload in [Overload::reject(), Overload::delay(secs(1))] {
        let results = run(fair(cap(40).overload(overload)), &tenants, 5..35).await;
        let [first, second] = [0, 1].map(|index| results[index].work.as_secs_f64() / 30.0);
        assert!(
            first.min(second) >= 0.9 * first.max(second) && first + second > 32.0,
            "{results:?}"
        );
        assert!(
            results[2].served * 100 >= results[2].sent * 99,
            "{results:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn shares_outlast_a_replacement_of_the_rules() {
    let layer = RateLimitLayer::from_rules([by_header(shared(10))]).unwrap();
    let (handle, app) = (layer.handle(), app(layer));
    let mut quiet = 0;
    for tick in 0..1_200 {
        handle.replace_rules([by_header(shared(10))]).unwrap();
        call(&app, "/", &[("tenant", "noisy")]).await;
        if tick % 100 == 0 {
            quiet += passes(&app, 1, "/", &[("tenant", "quiet")]).await;
        }
        tokio::time::advance(ms(10)).await;
    }
    assert_eq!(quiet, 12);
}

#[test]
fn what_cannot_be_shared_fairly_is_refused_at_set_up() {
    let rule = |quota| by_header(Rule::new("a", quota, key::global()));
    let ten = Quota::per_second(10);
    for (rule, fix) in [
        (rule(ten.fixed_window()), "use a token bucket"),
        (rule(ten.sliding_window()), "use a token bucket"),
        (rule(ten.sliding_log()), "use a token bucket"),
        (rule(ten.sliding_buckets(5)), "use a token bucket"),
        (rule(ten.burst(1)), "raise the burst"),
        (rule(ten).block_for(secs(1)), "block them all"),
        (shared(10).weight(|_| 2), "call `fair_by`"),
    ] {
        let error = RateLimitLayer::from_rules([rule]).unwrap_err().to_string();
        assert!(error.contains(fix), "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_server_that_sees_only_a_heavy_tenant_leaves_room_for_light_ones_on_others() {
    for (other, light, starts) in [(3, 7, 0), (0, 0, 0), (7, 3, 0), (5, 1, 0), (3, 7, 20)] {
        light_tenant_on_one_of_two_servers(other, light + 1_000 * starts).await;
    }
}

/// The arguments are the milliseconds at which the second server's traffic and the light tenant's begin.
async fn light_tenant_on_one_of_two_servers(other: u64, light: u64) {
    let store = Remote::new(Health::Up);
    let [first, second] = [(); 2].map(|()| {
        let fair = Rule::new("api", Quota::per_second(20), key::global()).fair_by(user());
        app(layer([fair]).store("test", store.clone()))
    });
    let tenant = |rate: u32, offset, name| {
        let times = (0..).map(move |n| ms(offset) + secs(1) * n / rate);
        times
            .take_while(|&at| at < secs(30))
            .map(move |at| (at, name))
    };
    let (here, there, light) = tokio::join!(
        send(&first, tenant(100, 0, "/?user=heavy")),
        send(&second, tenant(100, other, "/?user=heavy")),
        send(&first, tenant(5, light, "/?user=light")),
    );
    let all = traffic::served(&here) + traffic::served(&there) + traffic::served(&light);
    assert!(
        100 * traffic::served(&light) >= 95 * light.len() && (580..=620).contains(&all),
        "{} of {all}",
        traffic::served(&light)
    );
}
