//! Which limit a descriptor gets, and what a call is charged.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::{
    Service, allows, descriptor,
    support::{eventually, http::fetch, process::free_port, redis::Redis},
};

/// The same descriptors in memory, on one Redis and on a Cluster.
fn on_each_store(descriptors: &str) -> ([Service; 3], [Redis; 3], Redis) {
    let (cluster, single) = (Redis::cluster(), Redis::start());
    let on = |redis: &Redis| {
        format!(
            "[store]\nredis = '{}'\nnamespace = 'test'\ndeadline = '10s'",
            redis.url()
        )
    };
    let yaml = format!("domain: shop\ndescriptors:\n{descriptors}");
    let services = [String::new(), on(&single), on(&cluster[0])]
        .map(|store| Service::configured(&store, &yaml));
    (services, cluster, single)
}

#[tokio::test(flavor = "multi_thread")]
async fn the_exact_value_wins_then_the_first_wildcard_then_the_bare_key_with_no_backtracking() {
    let [a, b, c, d, e, f] = [10, 20, 30, 40, 50, 60].map(allows);
    let service = Service::start(&format!(
        "- {{ key: path, {a}, descriptors: [{{ key: user, {e} }}] }}
- {{ key: path, value: '/api/*/edit', {b} }}
- {{ key: path, value: '/api/*', {c} }}
- {{ key: path, value: /api/1/edit, {d} }}
- {{ key: file, value: '*.png', share_threshold: true, {f}, descriptors: [{{ key: user, {a} }}] }}
- {{ key: group, descriptors: [{{ key: user, value: root, rate_limit: {{ unlimited: true }} }}] }}
- {{ key: a_b, {a} }}
- {{ key: a, {a} }}
- {{ key: banned, rate_limit: {{ unit: second, requests_per_unit: 0 }} }}"
    ));
    service
        .expect(&[
            (
                "path=/ path=/api/1/edit path=/api/2/edit path=/api/2",
                "OK 9 39 19 29",
            ),
            ("path=/ path=/other path= path=/api/3", "OK 8 9 9 29"),
            (
                "path=/,user=ann path=/api/2,user=ann path=/,user=ann,x=y user=ann",
                "OK 49 - - -",
            ),
            ("file=a.png", "OK 59"),
            ("file=b.png file=b.jpg", "OK 58 -"),
            ("file=a.png,user=ann file=a.png,user=bob", "OK 9 9"),
            ("file=b.png,user=ann", "OK 8"),
            (
                "group=a group=a,user=root group=a,user=ann",
                "OK - 4294967295 -",
            ),
            ("a_b=c a=b_c", "OK 9 9"),
            ("banned=x", "OVER_LIMIT 0!"),
            ("#1", "OK -"),
        ])
        .await;
    let unknown = service
        .post(json!({ "domain": "other", "descriptors": [descriptor("banned=x")] }))
        .await;
    assert_eq!(
        unknown.json(),
        json!({ "overallCode": "OK", "statuses": [{ "code": "OK" }] })
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn descriptors_are_decided_together_and_a_refusal_is_charged_nothing() {
    let (services, _cluster, _single) = on_each_store(&format!(
        "- {{ key: a, {} }}\n- {{ key: b, {} }}",
        allows(10),
        allows(2)
    ));
    for service in services {
        service
            .expect(&[("a=1 b=1", "OK 9 1"), ("a=1#3 a=1 b=1", "OK 5 5 0")])
            .await;
        for _ in 0..3 {
            assert!(service.brief("a=1 b=1").await.starts_with("OVER_LIMIT"));
        }
        eventually("a Cluster has had its refunds", async || {
            service.brief("a=1#0").await == "OK 5"
        })
        .await;
        service
            .expect(&[
                ("a=1#6", "OVER_LIMIT 5!"),
                ("a=1#5", "OK 0"),
                ("a=1#0", "OVER_LIMIT 0!"),
                ("a=1#-2", "OK 2"),
                ("a=1#-1 a=1#3", "OK 3 0"),
                ("a=1#-99", "OK 10"),
                ("a=2#-5", "OK 10"),
                ("a=2#11", "OVER_LIMIT 10!"),
                ("a=3 b=1#0", "OVER_LIMIT 10 0!"),
            ])
            .await;
        eventually("it is given back", async || {
            service.brief("a=3#0").await == "OK 10"
        })
        .await;
        let call = json!({ "domain": "shop", "hitsAddend": "4", "descriptors": [descriptor("a=4"), descriptor("a=5#1")] });
        let statuses = &service.post(call).await.json()["statuses"];
        assert_eq!(
            [
                &statuses[0]["limitRemaining"],
                &statuses[1]["limitRemaining"]
            ],
            [6, 9]
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn shadow_and_quota_modes_and_charged_refusals_decide_as_in_envoys_service() {
    let (one, two, nine) = (allows(1), allows(2), allows(9));
    let (services, _cluster, _single) = on_each_store(&format!(
        "- {{ key: shadow, shadow_mode: true, {one} }}
- {{ key: small, quota_mode: true, {one} }}
- {{ key: large, quota_mode: true, {two} }}
- {{ key: plain, {nine} }}
- {{ key: tokens, rate_limit: {{ unit: year, requests_per_unit: 100, charge_refusals: true }} }}"
    ));
    for service in services {
        service
            .expect(&[
                ("shadow=a plain=a", "OK 0 8"),
                ("shadow=a plain=a", "OK 0 7"),
                ("small=a large=a plain=a", "OK 0 1 6"),
                ("small=a large=a plain=a", "OK 0! 0 5"),
                ("small=a large=a plain=a shadow=b", "OVER_LIMIT 0! 0! 5 1"),
                // Looked at before each request, and charged when its stream is done.
                ("tokens=a#0", "OK 100"),
                ("tokens=a#70", "OK 30"),
                ("tokens=a#70", "OVER_LIMIT 0!"),
                ("tokens=a#0", "OVER_LIMIT 0!"),
                ("tokens=a#-70", "OK 30"),
            ])
            .await;
        assert!(!service.weir.log().contains("charge_refusals"));
        eventually("it is given back", async || {
            service.brief("plain=a#0 shadow=b#0").await == "OK 5 1"
        })
        .await;
        assert_eq!(service.weir.log().matches("charge_refusals").count(), 1);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_limit_replaces_those_it_names_and_an_override_skips_the_tree() {
    let service = Service::start(
        "- { key: user, rate_limit: { name: usual, unit: year, requests_per_unit: 1 } }
- { key: plan, value: gold, rate_limit: { unit: year, requests_per_unit: 9, replaces: [{ name: usual }] } }
- { key: plan, value: staff, rate_limit: { unlimited: true, replaces: [{ name: usual }] } }",
    );
    let calls = [
        ("user=a plan=gold", "OK - 8"),
        ("plan=staff user=a", "OK 4294967295 -"),
        ("user=a plan=free", "OK 0 -"),
    ];
    service.expect(&calls).await;
    let under =
        |limit: Value| json!({ "entries": descriptor("user=a")["entries"], "limit": limit });
    let both = [
        under(json!({ "requestsPerUnit": 2, "unit": "YEAR", "unitMultiplier": 2 })),
        under(json!({ "requests_per_unit": 5, "unit": 6 })),
    ];
    let statuses = &service.ask(both.clone()).await["statuses"];
    assert_eq!(
        statuses[0]["currentLimit"],
        json!({ "requestsPerUnit": 2, "unit": "YEAR", "unitMultiplier": 2 })
    );
    assert_eq!(
        [
            &statuses[0]["limitRemaining"],
            &statuses[1]["limitRemaining"]
        ],
        [1, 4]
    );
    assert_eq!(service.ask(both.clone()).await["overallCode"], "OK");
    assert_eq!(service.ask(both).await["overallCode"], "OVER_LIMIT");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refusal_has_each_status_a_time_to_retry_and_a_problem_document() {
    let service = Service::start(
        "- { key: a, rate_limit: { name: paced, unit: Hour, unit_multiplier: 2, requests_per_unit: 4, burst: 2 } }
- { key: b, rate_limit: { unit: month, requests_per_unit: 9 } }",
    );
    service.expect(&[("a=1#2", "OK 0")]).await;
    let seconds = |text: &str| text.trim_end_matches('s').parse::<u64>().unwrap();
    for hits in ["a=1", "a=1#0"] {
        let reply = service
            .post(json!({ "domain": "shop", "descriptors": [descriptor(hits), descriptor("b=1")] }))
            .await;
        let (answer, retry) = (reply.json(), reply.header("retry-after"));
        assert!((1_700..=1_800).contains(&seconds(&retry)), "{retry}");
        let [a, b] = [0, 1].map(|index| &answer["statuses"][index]);
        assert_eq!(
            a["currentLimit"],
            json!({ "name": "paced", "requestsPerUnit": 4, "unit": "HOUR", "unitMultiplier": 2 })
        );
        assert!((3_500..=3_600).contains(&seconds(a["durationUntilReset"].as_str().unwrap())));
        let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
        let end = now + seconds(b["durationUntilReset"].as_str().unwrap());
        assert!(
            (end + 60) % (30 * 86_400) < 120,
            "a month is 30 days, from the epoch"
        );
        assert_eq!(
            answer["responseHeadersToAdd"],
            json!([{ "key": "retry-after", "value": retry }])
        );
        let problem: Value = serde_json::from_slice(
            &BASE64_STANDARD
                .decode(answer["rawBody"].as_str().unwrap())
                .unwrap(),
        )
        .unwrap();
        assert_eq!(problem["violated-policies"], json!(["shop.paced"]));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bad_call_gets_400_and_is_charged_nothing() {
    let service = Service::start(&format!("- {{ key: a, {} }}", allows(9)));
    let with =
        |other: Value| json!({ "domain": "shop", "descriptors": [descriptor("a=1"), other] });
    for call in [
        json!("text"),
        json!({ "descriptors": [descriptor("a=1")] }),
        json!({ "domain": "shop" }),
        json!({ "domain": "shop", "descriptors": vec![descriptor("a=1"); 129] }),
        with(descriptor(&"a=1,".repeat(33))),
        with(json!({ "entrys": [] })),
        with(json!({ "hitsAddend": -1 })),
        with(json!({ "limit": { "requestsPerUnit": 1, "unit": "FORTNIGHT" } })),
        with(
            json!({ "limit": { "requestsPerUnit": 1, "unit": "YEAR", "unitMultiplier": u32::MAX } }),
        ),
    ] {
        assert_eq!(service.post(&call).await.status, 400, "{call}");
    }
    assert_eq!(service.post(" ".repeat((1 << 20) + 1)).await.status, 413);
    assert_eq!(fetch(&service.weir.url("/json"), &[]).await.status, 405);
    assert_eq!(
        fetch(&service.weir.url("/healthcheck"), &[]).await.text(),
        "OK"
    );
    let most =
        json!({ "entries": descriptor("a=1")["entries"], "hitsAddend": u64::MAX.to_string() });
    assert_eq!(
        service.ask([most.clone(), most]).await["overallCode"],
        "OVER_LIMIT"
    );
    service.expect(&[("a=1", "OK 8")]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn no_value_reaches_a_metric_a_log_or_the_store_and_the_stored_name_is_stable() {
    let (admin, redis) = (free_port(), Redis::start());
    let service = Service::configured(
        &format!(
            "admin = '127.0.0.1:{admin}'\n[store]\nredis = '{}'\nnamespace = 'ns'\ndeadline = '10s'",
            redis.url()
        ),
        &format!(
            "domain: shop\ndescriptors: [{{ key: plan, value: secret-1, detailed_metric: true, descriptors: [{{ key: user, {} }}] }}]",
            allows(1)
        ),
    );
    service
        .expect(&[
            ("plan=secret-1,user=secret-2", "OK 0"),
            ("plan=secret-1,user=secret-2", "OVER_LIMIT 0!"),
        ])
        .await;
    let parts = ["plan", "secret-1", "user", "secret-2"].map(tower_weir::Key::from);
    let key: tower_weir::Key = ["shop".into(), (365 * 86_400u64).into()]
        .into_iter()
        .chain(parts)
        .collect();
    let digest = <sha2::Sha256 as sha2::Digest>::digest(key.to_bytes());
    let digest: String = digest[..16]
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect();
    assert!(
        redis
            .keys()
            .contains(&format!("weir:v1:{{{digest}}}:ns:shop.plan.user:0"))
    );

    let limit = json!({ "requestsPerUnit": 1, "unit": "DAY" });
    service
        .ask([json!({ "entries": descriptor("secret-3=secret-4")["entries"], "limit": limit })])
        .await;
    let metrics = fetch(&format!("http://127.0.0.1:{admin}/metrics"), &[]).await;
    for (rule, outcome) in [
        ("plan.user", "allowed"),
        ("plan.user", "rejected"),
        ("override", "allowed"),
    ] {
        let line = format!(
            "weir_decisions_total{{rule=\"shop.{rule}\",outcome=\"{outcome}\",priority=\"normal\"}} 1\n"
        );
        assert!(metrics.text().contains(&line), "{}", metrics.text());
    }
    assert!(
        ![metrics.text(), &service.weir.log(), &redis.keys().concat()]
            .concat()
            .contains("secret")
    );
}
