//! Envoy's rate limit service, called over gRPC.

use std::time::Duration;

use tonic::{Code, Request, Status, client::Grpc, transport::Channel};
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};
use tonic_prost::ProstCodec;

use crate::{
    Service, allows,
    support::{
        eventually,
        redis::Redis,
        rls::{Answer, Call, METHOD, OK, OVER_LIMIT},
        secs,
    },
};

async fn channel(service: &Service) -> Channel {
    let url = format!("http://127.0.0.1:{}", service.grpc);
    Channel::from_shared(url).unwrap().connect().await.unwrap()
}

async fn send(
    channel: &Channel,
    method: &'static str,
    call: Call,
    timeout: Duration,
) -> Result<i32, Code> {
    let (mut grpc, mut request) = (Grpc::new(channel.clone()), Request::new(call));
    request.set_timeout(timeout);
    grpc.ready().await.unwrap();
    let answer = grpc
        .unary(
            request,
            method.parse().unwrap(),
            ProstCodec::<Call, Answer>::new(),
        )
        .await;
    answer
        .map(|it| it.get_ref().overall_code)
        .map_err(|status: Status| status.code())
}

#[tokio::test(flavor = "multi_thread")]
async fn calls_are_decided_whatever_their_bytes_and_bad_ones_get_errors() {
    let service = Service::start(&format!("- {{ key: a, {} }}", allows(1)));
    let channel = channel(&service).await;
    let ask = async |call| send(&channel, METHOD, call, secs(30)).await;
    for value in [b"plain".to_vec(), vec![0xff, 0], vec![b'a'; 500_000]] {
        let call = Call::new("shop", "a", value);
        assert_eq!(
            [ask(call.clone()).await, ask(call).await],
            [Ok(OK), Ok(OVER_LIMIT)]
        );
    }
    assert_eq!(
        ask(Call::new("", "a", "b")).await,
        Err(Code::InvalidArgument)
    );
    assert_eq!(
        ask(Call {
            descriptors: Vec::new(),
            ..Call::new("shop", "", "")
        })
        .await,
        Err(Code::InvalidArgument)
    );
    assert_eq!(
        ask(Call::new("shop", "a", vec![0; 1 << 20])).await,
        Err(Code::OutOfRange)
    );
    assert_eq!(
        send(&channel, "/other/Method", Call::default(), secs(30)).await,
        Err(Code::Unimplemented)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_frozen_store_is_answered_for_within_the_callers_timeout_by_each_policy() {
    for (policy, answers) in [
        ("local", [Ok(OK), Ok(OVER_LIMIT)]),
        ("open", [Ok(OK); 2]),
        ("closed", [Err(Code::Unavailable); 2]),
    ] {
        let redis = Redis::start();
        let service = Service::configured(
            &format!(
                "[store]\nredis = '{}'\non_failure = '{policy}'\ndeadline = '1min'",
                redis.url()
            ),
            &format!(
                "domain: shop\ndescriptors: [{{ key: a, {0} }}, {{ key: shadow, shadow_mode: true, {0} }}]",
                allows(1)
            ),
        );
        let channel = channel(&service).await;
        redis.process.signal("STOP");
        let ask = async |key| send(&channel, METHOD, Call::new("shop", key, "1"), secs(2)).await;
        assert_eq!([ask("a").await, ask("a").await], answers);
        assert_eq!(ask("shadow").await, Ok(OK));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn health_is_reported_and_a_watcher_does_not_hold_up_draining() {
    let mut service = Service::configured("[sidecar]\ngrace_period = '1h'", "domain: shop");
    let mut client = HealthClient::new(channel(&service).await);
    let about = |service: &str| HealthCheckRequest {
        service: service.to_owned(),
    };
    for name in ["", "ratelimit"] {
        assert_eq!(
            client.check(about(name)).await.unwrap().get_ref().status(),
            ServingStatus::Serving
        );
    }
    assert_eq!(
        client.check(about("other")).await.unwrap_err().code(),
        Code::NotFound
    );
    let mut updates = client.watch(about("")).await.unwrap().into_inner();
    updates.message().await.unwrap();
    service.weir.process.signal("TERM");
    assert_eq!(
        updates.message().await.unwrap().unwrap().status(),
        ServingStatus::NotServing
    );
    eventually("it exits", async || {
        service.weir.process.0.try_wait().unwrap().is_some()
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_short_pause_of_the_store_costs_only_the_calls_that_it_catches() {
    let redis = Redis::start();
    let service = Service::configured(
        &format!(
            "[store]\nredis = '{}'\non_failure = 'closed'\ndeadline = '1min'",
            redis.url()
        ),
        &format!("domain: shop\ndescriptors: [{{ key: a, {} }}]", allows(99)),
    );
    let channel = channel(&service).await;
    let ask = |timeout| send(&channel, METHOD, Call::new("shop", "a", "1"), secs(timeout));
    redis.process.signal("STOP");
    let caught = futures_util::future::join_all((0..10).map(|_| ask(2))).await;
    redis.process.signal("CONT");
    assert_eq!(
        (caught, ask(30).await),
        (vec![Err(Code::Unavailable); 10], Ok(OK))
    );
    assert_eq!(
        service.weir.log().matches("slower than a caller").count(),
        1
    );
}
