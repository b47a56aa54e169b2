//! The layer on a tonic server. Refusals reach the client as gRPC statuses.

use tonic::transport::{
    Channel, Server,
    server::{TcpConnectInfo, TcpIncoming},
};
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use tower_weir::{Quota, RateLimitLayer, key::ClientIp};

#[tokio::main]
async fn main() -> Result<(), tower::BoxError> {
    // tonic records the peer in an extension of its own.
    let client_ip = ClientIp::new();
    let limit = RateLimitLayer::new(Quota::per_hour(2), move |req| {
        Some(client_ip.key_of(req.extensions.get::<TcpConnectInfo>()?.remote_addr()?.ip()))
    });

    let incoming = TcpIncoming::bind("127.0.0.1:0".parse()?)?;
    let url = format!("http://{}", incoming.local_addr()?);
    let (_, health) = tonic_health::server::health_reporter();
    tokio::spawn(
        Server::builder()
            .layer(limit)
            .add_service(health)
            .serve_with_incoming(incoming),
    );

    let mut client = HealthClient::new(Channel::from_shared(url)?.connect().await?);
    for _ in 0..3 {
        match client.check(HealthCheckRequest::default()).await {
            Ok(_) => println!("Ok"),
            Err(status) => println!("{:?}: {}", status.code(), status.message()),
        }
    }
    Ok(())
}
