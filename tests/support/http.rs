//! Requests, through a service or over a socket.

use std::net::SocketAddr;

use axum::{Router, body::Body, extract::ConnectInfo};
use bytes::Bytes;
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::TokioExecutor,
};
use tokio::{net::TcpSocket, task::JoinHandle};
use tower::ServiceExt;
use tower_weir::RateLimitLayer;

/// A response, read to its end.
#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: http::HeaderMap,
    pub body: Bytes,
}

impl Reply {
    pub async fn read(response: Response<impl http_body::Body<Error: std::fmt::Debug>>) -> Self {
        let (head, body) = response.into_parts();
        Self {
            status: head.status.as_u16(),
            headers: head.headers,
            body: body.collect().await.unwrap().to_bytes(),
        }
    }

    /// The header's lines joined by `|`, so that a repeated one shows. Empty if there is none.
    pub fn header(&self, name: &str) -> String {
        self.headers
            .get_all(name)
            .iter()
            .map(|value| value.to_str().unwrap())
            .collect::<Vec<_>>()
            .join("|")
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    pub fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }
}

/// `target` is a path or URL, perhaps after a method and a space.
pub fn request(target: &str, headers: &[(&str, &str)]) -> Request<Body> {
    let (method, uri) = target.split_once(' ').unwrap_or(("GET", target));
    let builder = headers
        .iter()
        .fold(Request::builder(), |builder, (name, value)| {
            builder.header(*name, value.as_bytes())
        });
    builder.method(method).uri(uri).body(Body::empty()).unwrap()
}

pub fn from_peer(peer: &str, mut request: Request<Body>) -> Request<Body> {
    request
        .extensions_mut()
        .insert(ConnectInfo(SocketAddr::new(peer.parse().unwrap(), 4711)));
    request
}

/// An app that answers everything with 200.
pub fn app(layer: RateLimitLayer) -> Router {
    Router::new().fallback(|| async { "ok" }).layer(layer)
}

pub async fn send(app: &Router, request: Request<Body>) -> Reply {
    Reply::read(app.clone().oneshot(request).await.unwrap()).await
}

pub async fn call(app: &Router, target: &str, headers: &[(&str, &str)]) -> Reply {
    send(app, request(target, headers)).await
}

/// How many of `count` requests in a row get 200.
pub async fn passes(app: &Router, count: usize, target: &str, headers: &[(&str, &str)]) -> usize {
    let mut passed = 0;
    for _ in 0..count {
        passed += usize::from(call(app, target, headers).await.status == 200);
    }
    passed
}

/// A server on a free loopback port, which stops accepting when this is dropped.
pub struct Server {
    pub address: SocketAddr,
    task: JoinHandle<()>,
}

impl Server {
    pub fn start(app: Router) -> Self {
        Self::with(|listener| async {
            axum::serve(
                listener,
                app.into_make_service_with_connect_info::<SocketAddr>(),
            )
            .await
            .unwrap();
        })
    }

    pub fn with<F: Future<Output = ()> + Send + 'static>(
        serve: impl FnOnce(tokio::net::TcpListener) -> F,
    ) -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let listener = socket.listen(4_096).unwrap();
        Self {
            address: listener.local_addr().unwrap(),
            task: tokio::spawn(serve(listener)),
        }
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.task.abort();
    }
}

pub type HttpClient = Client<HttpConnector, Body>;

pub fn client(http2: bool) -> HttpClient {
    Client::builder(TokioExecutor::new())
        .http2_only(http2)
        .build_http()
}

/// One request on a connection of its own.
pub async fn fetch(target: &str, headers: &[(&str, &str)]) -> Reply {
    Reply::read(
        client(false)
            .request(request(target, headers))
            .await
            .unwrap(),
    )
    .await
}
