//! gRPC refusals, between a real tonic server and client.

use tonic::{
    Code,
    transport::{Channel, server::TcpIncoming},
};
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use tower_weir::{ManualClock, Overload, Quota, RateLimitLayer, key};

use crate::support::http::Server;

#[tokio::test]
async fn tonic_clients_get_a_grpc_status_and_a_pushback() {
    let cases = [
        (
            Quota::per_second(4).burst(1),
            Overload::reject(),
            Code::ResourceExhausted,
            "250",
        ),
        (
            Quota::per_second(4).burst(1),
            Overload::shed(),
            Code::Unavailable,
            "250",
        ),
        (
            Quota::per_second(0),
            Overload::reject(),
            Code::ResourceExhausted,
            "-1",
        ),
    ];
    for (quota, overload, code, pushback) in cases {
        let layer = RateLimitLayer::new(quota, key::global())
            .overload(overload)
            .clock(ManualClock::new());
        let server = Server::with(async |listener| {
            let router = tonic::transport::Server::builder()
                .layer(layer)
                .add_service(tonic_health::server::health_reporter().1);
            router
                .serve_with_incoming(TcpIncoming::from(listener))
                .await
                .unwrap();
        });
        let mut client = HealthClient::new(
            Channel::from_shared(server.url(""))
                .unwrap()
                .connect()
                .await
                .unwrap(),
        );
        assert_eq!(
            client.check(HealthCheckRequest::default()).await.is_ok(),
            quota.count() > 0
        );
        let status = client
            .check(HealthCheckRequest::default())
            .await
            .unwrap_err();
        assert_eq!(status.code(), code);
        assert_eq!(
            status.metadata().get("grpc-retry-pushback-ms").unwrap(),
            pushback
        );
        assert!(status.message().contains("'default'"), "{status}");
    }
}
