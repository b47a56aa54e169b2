//! A loopback server and a client, so that each example can show itself working and exit.
#![allow(dead_code)]

use std::net::SocketAddr;

use axum::{Router, body::Body};
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tokio::net::TcpListener;
use tower::BoxError;

pub(crate) async fn serve(app: Router) -> Result<SocketAddr, BoxError> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    // This is what lets `key::client_ip` see the peer's address.
    tokio::spawn(
        axum::serve(
            listener,
            app.into_make_service_with_connect_info::<SocketAddr>(),
        )
        .into_future(),
    );
    Ok(address)
}

/// `target` is a method and a path.
pub(crate) async fn send(
    server: SocketAddr,
    target: &str,
    headers: &[(&str, &str)],
) -> Result<Response<Incoming>, BoxError> {
    let (method, path) = target.split_once(' ').ok_or("give a method and a path")?;
    let request = headers
        .iter()
        .fold(Request::builder(), |request, (name, value)| {
            request.header(*name, *value)
        });
    let request = request
        .method(method)
        .uri(format!("http://{server}{path}"))
        .body(Body::empty())?;
    Ok(Client::builder(TokioExecutor::new())
        .build_http()
        .request(request)
        .await?)
}

pub(crate) async fn text(response: Response<Incoming>) -> Result<String, BoxError> {
    let bytes = response.into_body().collect().await?.to_bytes();
    Ok(String::from_utf8(bytes.into())?)
}

/// Sends `count` requests, one after another, and prints their statuses.
pub(crate) async fn show(
    server: SocketAddr,
    count: usize,
    target: &str,
    headers: &[(&str, &str)],
) -> Result<(), BoxError> {
    print!(
        "{target}{}:",
        headers
            .iter()
            .map(|(_, value)| format!(" ({value})"))
            .collect::<String>()
    );
    for _ in 0..count {
        print!(
            " {}",
            send(server, target, headers).await?.status().as_u16()
        );
    }
    println!();
    Ok(())
}
