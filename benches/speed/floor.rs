//! The least that a layer can do around `Limiter::check`: the floor under what ours can cost.
//!
//! It takes the request apart for a boxed key closure, and wraps the response's body, as ours must.

use std::{
    convert::Infallible,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use axum::body::Body;
use http::{HeaderName, HeaderValue, Request, Response, request::Parts};
use http_body_util::Either;
use pin_project_lite::pin_project;
use tower::{Layer, Service, layer::layer_fn};
use tower_weir::{Key, Limiter, Quota};

const NAMES: [HeaderName; 3] = [
    HeaderName::from_static("x-ratelimit-limit"),
    HeaderName::from_static("x-ratelimit-remaining"),
    HeaderName::from_static("x-ratelimit-reset"),
];

type KeyClosure = Box<dyn Fn(&Parts) -> Option<Key> + Send + Sync>;

struct Shared {
    limiter: Limiter,
    key: KeyClosure,
    /// Each number that a header can hold, so that none is formatted for a request. Empty for no headers.
    numbers: Vec<HeaderValue>,
}

#[derive(Clone)]
pub(crate) struct Floor<S>(S, Arc<Shared>);

pub(crate) fn layer<S>(
    quota: Quota,
    key: KeyClosure,
    has_headers: bool,
) -> impl Layer<S, Service = Floor<S>> + Clone {
    let most = quota.period().as_secs().max(quota.count().into());
    let number = |n: u64| HeaderValue::from_static(n.to_string().leak());
    let shared = Arc::new(Shared {
        limiter: Limiter::new(quota),
        key,
        numbers: (0..=most).filter(|_| has_headers).map(number).collect(),
    });
    layer_fn(move |inner| Floor(inner, shared.clone()))
}

impl<S> Service<Request<Body>> for Floor<S>
where
    S: Service<Request<Body>, Response = Response<Body>, Error = Infallible>,
{
    type Response = Response<Either<Body, Body>>;
    type Error = Infallible;
    type Future = Answer<S::Future>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.0.poll_ready(cx)
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let (Self(inner, shared), (head, body)) = (self, request.into_parts());
        let decision = shared.limiter.check((shared.key)(&head).unwrap());
        assert!(decision.is_allowed());
        let value = |n: u64| shared.numbers[n as usize].clone();
        let values = || {
            [
                value(decision.limit()),
                value(decision.remaining()),
                value(decision.reset_after().as_secs()),
            ]
        };
        Answer {
            values: (!shared.numbers.is_empty()).then(values),
            inner: inner.call(Request::from_parts(head, body)),
        }
    }
}

pin_project! {
    pub(crate) struct Answer<F> {
        #[pin]
        inner: F,
        values: Option<[HeaderValue; 3]>,
    }
}

impl<F: Future<Output = Result<Response<Body>, Infallible>>> Future for Answer<F> {
    type Output = Result<Response<Either<Body, Body>>, Infallible>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let Ok(mut response) = ready!(this.inner.poll(cx));
        if let Some(values) = this.values.take() {
            for (name, value) in NAMES.into_iter().zip(values) {
                response.headers_mut().insert(name, value);
            }
        }
        Poll::Ready(Ok(response.map(Either::Left)))
    }
}
