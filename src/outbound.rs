//! Obeying `Retry-After` in a client whose requests and responses are not `http`'s, such as reqwest.
//!
//! ```
//! use std::time::Duration;
//! use tower::{Layer, ServiceExt};
//! use tower_weir::{Key, Overload, Quota, RateLimitLayer, outbound};
//!
//! let paced = RateLimitLayer::for_service(Quota::per_second(10).leaky_bucket(100), |_| Some(Key::global()))
//!     .overload(Overload::delay(Duration::from_secs(30)))
//!     .obey_retry_after(Duration::from_secs(60), |response: &reqwest::Response| {
//!         outbound::retry_after(response.status(), response.headers())
//!     });
//! let client = paced.layer(reqwest::Client::new());
//!
//! # let request = reqwest::Request::new(reqwest::Method::GET, "http://127.0.0.1/".parse().unwrap());
//! let response = client.clone().oneshot(request);
//! ```
//!
//! A client that speaks `http`'s types, such as hyper's, needs only
//! [`Rule::obey_retry_after`](crate::Rule::obey_retry_after).

use std::{
    fmt,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::{Duration, SystemTime},
};

use http::{HeaderMap, StatusCode};
use pin_project_lite::pin_project;
use tower_layer::Layer;
use tower_service::Service;

use crate::{
    RateLimit, RateLimitLayer,
    future::{BoxError, ServiceFuture},
    http::retry_after,
};

/// The wait that a 429 or 503 asks for in its `Retry-After`, as seconds or as a date.
pub fn retry_after(status: StatusCode, headers: &HeaderMap) -> Option<Duration> {
    retry_after::asked(status, headers, || {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    })
}

type Read<T> = Arc<dyn Fn(&T) -> Option<Duration> + Send + Sync>;

impl<R> RateLimitLayer<R> {
    /// [`Rule::obey_retry_after`](crate::Rule::obey_retry_after) for every rule, on responses of any
    /// type. `read` gives the pause that a response asks for. Call this last.
    ///
    /// The [`outbound`](crate::outbound) module has an example.
    pub fn obey_retry_after<T>(
        self,
        max_pause: Duration,
        read: impl Fn(&T) -> Option<Duration> + Send + Sync + 'static,
    ) -> ObeyRetryAfterLayer<R, T> {
        ObeyRetryAfterLayer {
            layer: self.with_max_pause(max_pause),
            read: Arc::new(read),
        }
    }
}

/// A [`RateLimitLayer`] for requests of type `R`, which pauses when a response of type `T` asks.
#[must_use]
pub struct ObeyRetryAfterLayer<R, T> {
    layer: RateLimitLayer<R>,
    read: Read<T>,
}

impl<S, R, T> Layer<S> for ObeyRetryAfterLayer<R, T> {
    type Service = ObeyRetryAfter<S, R, T>;

    fn layer(&self, inner: S) -> Self::Service {
        ObeyRetryAfter {
            service: self.layer.layer(inner),
            read: self.read.clone(),
        }
    }
}

/// A client behind an [`ObeyRetryAfterLayer`].
pub struct ObeyRetryAfter<S, R, T> {
    service: RateLimit<S, R>,
    read: Read<T>,
}

impl<S, R, T> Service<R> for ObeyRetryAfter<S, R, T>
where
    S: Service<R, Response = T, Error: Into<BoxError>> + Clone,
{
    type Response = T;
    type Error = BoxError;
    type Future = ResponseFuture<S, R>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: R) -> Self::Future {
        ResponseFuture {
            future: self.service.call(request),
            read: self.read.clone(),
        }
    }
}

pin_project! {
    /// The response of an [`ObeyRetryAfter`].
    pub struct ResponseFuture<S, R>
    where
        S: Service<R>,
    {
        #[pin]
        future: ServiceFuture<S, R>,
        read: Read<S::Response>,
    }
}

impl<S: Service<R, Error: Into<BoxError>>, R> Future for ResponseFuture<S, R> {
    type Output = Result<S::Response, BoxError>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        this.future.poll_obeying(cx, &**this.read)
    }
}

impl<R, T> Clone for ObeyRetryAfterLayer<R, T> {
    fn clone(&self) -> Self {
        Self {
            layer: self.layer.clone(),
            read: self.read.clone(),
        }
    }
}

impl<S: Clone, R, T> Clone for ObeyRetryAfter<S, R, T> {
    fn clone(&self) -> Self {
        Self {
            service: self.service.clone(),
            read: self.read.clone(),
        }
    }
}

impl<R, T> fmt::Debug for ObeyRetryAfterLayer<R, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ObeyRetryAfterLayer")
            .field(&self.layer)
            .finish()
    }
}

impl<S: fmt::Debug, R, T> fmt::Debug for ObeyRetryAfter<S, R, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ObeyRetryAfter")
            .field(&self.service)
            .finish()
    }
}

impl<S: Service<R>, R> fmt::Debug for ResponseFuture<S, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
