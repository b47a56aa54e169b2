//! Living among other tower services.

use std::{
    convert::Infallible,
    future::{Ready, ready},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    task::{Context, Poll},
};

use axum::{Router, body::Body, routing::get};
use bytes::Bytes;
use futures_util::{FutureExt, future::join_all, stream};
use http::{HeaderMap, Request, Response};
use http_body::{Body as _, Frame};
use http_body_util::{BodyExt, Full, StreamBody};
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use tower::{BoxError, Layer, Service, ServiceBuilder, ServiceExt, service_fn};
use tower_weir::{Key, MemoryStore, Overload, Quota, RateLimitLayer, Reason, Refusal, key};

use crate::support::{
    http::{Server, app, fetch, passes, request},
    ms, secs, yearly,
};

async fn slow<T>(_: T) -> Result<Response<Body>, Infallible> {
    tokio::time::sleep(ms(10)).await;
    Ok(Response::default())
}

#[tokio::test]
async fn one_budget_covers_every_route_method_and_connection() {
    let routes = || {
        Router::new()
            .route("/a", get(|| async {}).post(|| async {}))
            .route("/b", get(|| async {}))
    };
    let layer = || RateLimitLayer::new(yearly(3), key::client_ip());
    for app in [routes().layer(layer()), routes().route_layer(layer())] {
        let server = Server::start(app);
        for (method, path, status) in [
            ("GET", "/a", 200),
            ("POST", "/a", 200),
            ("GET", "/b", 200),
            ("POST", "/a", 429),
        ] {
            assert_eq!(
                fetch(&format!("{method} {}", server.url(path)), &[])
                    .await
                    .status,
                status
            );
        }
    }
}

#[tokio::test]
async fn a_layer_on_one_method_leaves_the_others_alone() {
    let app = Router::new().route(
        "/",
        get(|| async {})
            .layer(RateLimitLayer::new(yearly(1), key::global()))
            .post(|| async {}),
    );
    assert_eq!(
        (
            passes(&app, 3, "/", &[]).await,
            passes(&app, 3, "POST /", &[]).await
        ),
        (1, 3)
    );
}

#[tokio::test]
async fn clones_share_counters_and_separate_layers_do_not() {
    let layer = || RateLimitLayer::new(yearly(2), key::global());
    let (first, store) = (layer(), MemoryStore::new());
    let cases = [
        (first.clone(), 2),
        (first.clone().overload(Overload::delay(ms(1))), 0),
        (layer(), 2),
        (layer().store("a", store.clone()), 2),
        (layer().store("b", store.clone()), 2),
        (layer().store("a", store), 0),
    ];
    for (layer, expected) in cases {
        assert_eq!(passes(&app(layer), 3, "/", &[]).await, expected);
    }
}

#[tokio::test]
async fn plain_hyper_builds_a_service_for_each_connection_on_one_budget() {
    let layer = RateLimitLayer::new(yearly(2), key::global());
    let server = Server::with(async move |listener| {
        while let Ok((stream, _)) = listener.accept().await {
            let service = TowerToHyperService::new(layer.layer(service_fn(slow)));
            tokio::spawn(
                hyper::server::conn::http1::Builder::new()
                    .serve_connection(TokioIo::new(stream), service),
            );
        }
    });
    for status in [200, 200, 429] {
        assert_eq!(fetch(&server.url("/"), &[]).await.status, status);
    }
}

/// `Buffer` and `ConcurrencyLimit` both panic on a call to an instance that was not polled ready.
#[tokio::test(start_paused = true)]
async fn only_an_instance_that_was_polled_ready_is_called() {
    let layer = RateLimitLayer::new(Quota::per_second(100).burst(5), key::global())
        .overload(Overload::delay(secs(5)));
    let mut service = ServiceBuilder::new()
        .layer(layer)
        .buffer(2)
        .concurrency_limit(1)
        .service_fn(slow);
    let mut calls = Vec::new();
    for _ in 0..30 {
        calls.push(service.ready().await.unwrap().call(request("/", &[])));
    }
    assert!(
        join_all(calls)
            .await
            .into_iter()
            .all(|response| response.unwrap().status() == 200)
    );
}

#[tokio::test(start_paused = true)]
async fn a_delayed_or_refused_client_holds_no_inner_capacity() {
    let layer = RateLimitLayer::new(Quota::per_hour(1), key::header("user").unwrap())
        .overload(Overload::delay(secs(3_700)));
    let mut service = ServiceBuilder::new()
        .layer(layer)
        .concurrency_limit(1)
        .service_fn(slow);
    let other = service.clone();
    let mut call = || {
        service
            .ready()
            .now_or_never()
            .unwrap()
            .unwrap()
            .call(request("/", &[("user", "a")]))
    };
    call().await.unwrap();
    let mut waiter = Box::pin(call());
    assert!(waiter.as_mut().now_or_never().is_none());
    assert_eq!(call().await.unwrap().status(), 429);

    let served = tokio::time::timeout(ms(11), other.oneshot(request("/", &[("user", "b")]))).await;
    assert_eq!(served.unwrap().unwrap().status(), 200);
    assert_eq!(waiter.await.unwrap().status(), 200);
}

/// Not `Clone`, and not HTTP.
struct Counter(Arc<AtomicUsize>);

impl Service<&'static str> for Counter {
    type Response = usize;
    type Error = Infallible;
    type Future = Ready<Result<usize, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: &'static str) -> Self::Future {
        ready(Ok(self.0.fetch_add(1, Ordering::SeqCst)))
    }
}

#[tokio::test(start_paused = true)]
async fn another_kind_of_service_is_called_only_when_admitted_and_gets_a_typed_error() {
    let calls = Arc::new(AtomicUsize::new(0));
    let layer = RateLimitLayer::for_service(Quota::per_second(1), |tenant: &&str| {
        Some(Key::from(tenant))
    });
    let service = ServiceBuilder::new()
        .layer(layer.overload(Overload::delay(secs(1))))
        .buffer(4)
        .service(Counter(calls.clone()));
    let results: Vec<Result<usize, BoxError>> =
        join_all(["a"; 3].map(|tenant| service.clone().oneshot(tenant))).await;
    let refusal = results[2]
        .as_ref()
        .unwrap_err()
        .downcast_ref::<Refusal>()
        .unwrap();
    assert_eq!(
        (refusal.reason(), refusal.decision().retry_after()),
        (Reason::OverLimit, Some(secs(1)))
    );
    assert_eq!(calls.load(Ordering::SeqCst), 2);
}

#[tokio::test]
async fn the_inner_error_size_hint_and_trailers_pass_through() {
    let layer = RateLimitLayer::new(yearly(9), key::global());
    let failing = layer.layer(service_fn(async |_| Err::<Response<Body>, _>(7u8)));
    assert_eq!(failing.oneshot(request("/", &[])).await.unwrap_err(), 7);

    let sized = layer.layer(service_fn(async |_| {
        Ok::<_, Infallible>(Response::new(Full::new(Bytes::from("hello"))))
    }));
    assert_eq!(
        sized
            .oneshot(request("/", &[]))
            .await
            .unwrap()
            .size_hint()
            .exact(),
        Some(5)
    );

    let trailing = layer.layer(service_fn(async |_: Request<Body>| {
        let trailers = HeaderMap::from_iter([(http::header::ETAG, "1".parse().unwrap())]);
        let frames =
            [Frame::data(Bytes::from("a")), Frame::trailers(trailers)].map(Ok::<_, Infallible>);
        Ok::<_, Infallible>(Response::new(StreamBody::new(stream::iter(frames))))
    }));
    let body = trailing
        .oneshot(request("/", &[]))
        .await
        .unwrap()
        .into_body()
        .collect()
        .await
        .unwrap();
    assert_eq!(body.trailers().unwrap()["etag"], "1");
}
