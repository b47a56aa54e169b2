//! Real gRPC, WebSocket and urllib3 clients, through the sidecar.

use std::process::Command;

use futures_util::{SinkExt, StreamExt};
use tokio_tungstenite::{connect_async, tungstenite};
use tonic::{
    Code,
    transport::{Channel, server::TcpIncoming},
};
use tonic_health::{
    ServingStatus,
    pb::{HealthCheckRequest, health_client::HealthClient},
};

use crate::{
    rule, start,
    support::{
        eventually,
        http::{Server, fetch},
        process::output,
        weir::Weir,
    },
};

#[tokio::test(flavor = "multi_thread")]
async fn grpc_passes_with_trailers_and_streams_and_is_refused_in_its_own_terms() {
    let (reporter, health) = tonic_health::server::health_reporter();
    let upstream = Server::with(async |listener| {
        tonic::transport::Server::builder()
            .add_service(health)
            .serve_with_incoming(TcpIncoming::from(listener))
            .await
            .unwrap();
    });
    let weir = Weir::start(&upstream.url(""), &rule("limit = '3/day'"));
    let mut client = HealthClient::new(
        Channel::from_shared(weir.url(""))
            .unwrap()
            .connect()
            .await
            .unwrap(),
    );
    let ask = |service: &str| HealthCheckRequest {
        service: service.into(),
    };

    assert_eq!(
        client
            .check(ask(""))
            .await
            .unwrap()
            .metadata()
            .get("grpc-status")
            .unwrap(),
        "0",
        "the trailer"
    );
    assert_eq!(
        client.check(ask("unknown")).await.unwrap_err().code(),
        Code::NotFound
    );
    let mut updates = client.watch(ask("")).await.unwrap().into_inner();
    let first = updates.message().await.unwrap().unwrap();
    reporter
        .set_service_status("", ServingStatus::NotServing)
        .await;
    assert_ne!(updates.message().await.unwrap().unwrap(), first);
    assert_eq!(
        client.check(ask("")).await.unwrap_err().code(),
        Code::ResourceExhausted
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_websocket_passes_and_its_handshake_counts() {
    let (weir, _upstream) = start(&rule("limit = '1/day'"));
    let url = weir.url("/ws").replace("http", "ws");
    let (mut socket, _) = connect_async(&url).await.unwrap();
    for text in ["one", "two"] {
        socket.send(text.into()).await.unwrap();
        assert_eq!(socket.next().await.unwrap().unwrap(), text.into());
    }
    assert!(
        matches!(connect_async(&url).await, Err(tungstenite::Error::Http(response)) if response.status() == 429)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_websocket_stays_in_flight_until_it_closes_only_if_asked() {
    for (stays, status) in [(false, 200), (true, 429)] {
        let tuning = format!("[sidecar]\nwebsockets_in_flight = {stays}\n");
        let (weir, _upstream) = start(&(tuning + &rule("max_in_flight = 1")));
        let url = weir.url("/ws").replace("http", "ws");
        let (mut socket, _) = connect_async(&url).await.unwrap();
        socket.send("one".into()).await.unwrap();
        socket.next().await.unwrap().unwrap();
        assert_eq!(fetch(&weir.url("/"), &[]).await.status, status);
        drop(socket);
        eventually("the place is free", async || {
            fetch(&weir.url("/"), &[]).await.status == 200
        })
        .await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn urllib3_obeys_retry_after_and_is_admitted_at_its_first_retry() {
    let (weir, _upstream) = start(&rule("limit = '1/2s'"));
    let script = "import sys, urllib3\n\
                  pool = urllib3.PoolManager(retries=urllib3.Retry(total=1))\n\
                  print([(r.status, len(r.retries.history)) for r in (pool.request('GET', sys.argv[1]) for _ in range(2))])";
    let imports = |python: &&str| {
        Command::new(python)
            .args(["-c", "import urllib3"])
            .output()
            .is_ok_and(|output| output.status.success())
    };
    let python = ["/usr/bin/python3", "python3"]
        .into_iter()
        .find(imports)
        .expect("no Python has urllib3; tests/run installs it");
    let printed = tokio::task::block_in_place(|| {
        output(Command::new(python).args(["-c", script, &weir.url("/")]))
    });
    assert_eq!(printed.trim(), "[(200, 0), (200, 1)]");
}
