//! The `Report` of what each rule did with a request.

use std::convert::Infallible;

use axum::body::Body;
use http::{Request, Response};
use tower::{Layer, Service, ServiceExt, service_fn};
use tower_weir::{
    InFlight, Key, MissingKey, Overload, Quota, RateLimitLayer, Report, ResponseBody, Rule,
    RuleOutcome::{self, Allowed, Delayed, Rejected, Shed, WouldRefuse},
    key,
};

use crate::support::{http::request, secs};

pub(crate) fn hourly(name: &str, count: u32) -> Rule {
    Rule::new(name, Quota::per_hour(count), key::global())
}

pub(crate) fn reporting(rules: impl IntoIterator<Item = Rule>) -> RateLimitLayer {
    RateLimitLayer::from_rules(rules)
        .unwrap()
        .clock(tower_weir::Clock::tokio())
        .expose_report()
}

fn ok() -> impl Service<Request<Body>, Response = Response<Body>, Error = Infallible> + Clone {
    service_fn(async |_| Ok(Response::new(Body::from("ok"))))
}

pub(crate) async fn send(layer: &RateLimitLayer, target: &str) -> Response<ResponseBody<Body>> {
    layer
        .layer(ok())
        .oneshot(request(target, &[]))
        .await
        .unwrap()
}

fn outcomes<B>(response: &Response<B>) -> Vec<Option<RuleOutcome>> {
    let report: &Report = response.extensions().get().unwrap();
    report
        .rulings()
        .iter()
        .map(|ruling| ruling.outcome())
        .collect()
}

#[tokio::test(start_paused = true)]
async fn a_report_has_what_each_rule_did() {
    let paced = hourly("paced", 60)
        .overload(Overload::delay(secs(3_600)))
        .cost(|_| 40);
    let layer = reporting([paced, hourly("hard", 2), hourly("trial", 1).shadow()]);
    assert_eq!(outcomes(&send(&layer, "/").await), [Some(Allowed); 3]);

    let second = send(&layer, "/").await;
    assert_eq!(outcomes(&second), [Delayed, Allowed, WouldRefuse].map(Some));
    let ruling = &second.extensions().get::<Report>().unwrap().rulings()[0];
    assert_eq!(
        (ruling.rule(), ruling.cost(), ruling.delay()),
        ("paced", 40, secs(1_200))
    );
    assert_eq!(ruling.key(), &Key::global());

    let layer = reporting([
        hourly("roomy", 9),
        hourly("a", 0),
        hourly("b", 1).overload(Overload::shed()),
    ]);
    assert_eq!(
        outcomes(&send(&layer, "/").await)[..2],
        [None, Some(Rejected)]
    );
}

#[tokio::test(start_paused = true)]
async fn caps_are_reported_in_shadow_mode_and_after_a_wait() {
    let cap = |name, max| Rule::in_flight(name, InFlight::max(max), key::global());
    let queue = cap("queue", 2).overload(Overload::shed().max_wait(secs(1)));
    let layer = reporting([
        queue.priority(|_| tower_weir::Priority::Critical),
        cap("trial", 1).shadow(),
    ]);
    let held = [send(&layer, "/").await, send(&layer, "/").await];
    assert_eq!(
        held.each_ref().map(outcomes),
        [[Some(Allowed); 2], [Some(Allowed), Some(WouldRefuse)]]
    );
    assert_eq!(outcomes(&send(&layer, "/").await), [Some(Shed), None]);
}

#[tokio::test(start_paused = true)]
async fn a_report_has_the_adjusted_cost_and_every_rule_that_found_no_key() {
    let keyless =
        |name| Rule::new(name, Quota::per_hour(9), |_| None).missing_key(MissingKey::Refuse);
    let layer = reporting([
        hourly("late", 9).adjust(|_, _| 7),
        hourly("trial", 0).count_only_failures().shadow(),
        keyless("wary").shadow(),
    ]);
    let response = send(&layer, "/").await;
    let rulings = response
        .extensions()
        .get::<Report>()
        .unwrap()
        .rulings()
        .iter();
    assert!(rulings.map(|it| (it.rule(), it.cost(), it.outcome())).eq([
        ("wary", 0, Some(WouldRefuse)),
        ("late", 7, Some(Allowed)),
        ("trial", 0, Some(WouldRefuse)),
    ]));

    let layer = reporting([keyless("a"), hourly("b", 9), keyless("c")]);
    assert_eq!(
        outcomes(&send(&layer, "/").await),
        [None, Some(Rejected), Some(Rejected)]
    );
}

#[tokio::test(start_paused = true)]
async fn stacked_layers_share_a_report_and_other_layers_make_none() {
    let service =
        reporting([hourly("outer", 9)]).layer(reporting([hourly("inner", 0)]).layer(ok()));
    let response = service.oneshot(request("/", &[])).await.unwrap();
    assert_eq!(outcomes(&response), [Some(Rejected), Some(Allowed)]);
    for count in [0, 1] {
        let plain = RateLimitLayer::from_rules([hourly("plain", count)]).unwrap();
        assert!(send(&plain, "/").await.extensions().is_empty());
    }
}
