//! The gRPC listener: `ShouldRateLimit`, and health.

use std::{
    convert::Infallible,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::future::BoxFuture;
use http::{HeaderMap, Request, Response};
use tonic::{Status, body::Body, server::UnaryService};
use tonic_health::{
    ServingStatus,
    pb::health_server::HealthServer,
    server::{HealthReporter, HealthService},
};
use tonic_prost::ProstCodec;
use tower_service::Service;

use super::{Decider, decide::Fault, messages};
use crate::body::Inbound;

const METHOD: &str = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit";

/// The names that a health check may ask about. envoyproxy/ratelimit calls itself the second.
const NAMES: [&str; 3] = [
    "",
    "ratelimit",
    "envoy.service.ratelimit.v3.RateLimitService",
];

/// With less, even a healthy store would seldom be heard.
const LEAST_PATIENCE: Duration = Duration::from_millis(5);

#[derive(Clone)]
pub(crate) struct Grpc {
    decider: Decider,
    reporter: HealthReporter,
    health: HealthServer<HealthService>,
}

impl Grpc {
    pub(crate) async fn new(decider: Decider) -> Self {
        let reporter = HealthReporter::new();
        for name in NAMES {
            reporter
                .set_service_status(name, ServingStatus::Serving)
                .await;
        }
        let health = HealthServer::new(HealthService::from_health_reporter(reporter.clone()));
        Self {
            decider,
            reporter,
            health: health.max_decoding_message_size(messages::MAX_BYTES),
        }
    }

    /// Tells those who watch its health, and ends their streams, which would hold up the draining.
    pub(crate) async fn stop_serving(mut self) {
        for name in NAMES {
            self.reporter
                .set_service_status(name, ServingStatus::NotServing)
                .await;
            self.reporter.clear_service_status(name).await;
        }
    }
}

impl Service<Request<Inbound>> for Grpc {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Inbound>) -> Self::Future {
        // It answers UNIMPLEMENTED for what is not its own.
        if request.uri().path() != METHOD {
            return self.health.call(request);
        }
        let call = ShouldRateLimit {
            decider: self.decider.clone(),
            patience: patience(request.headers()),
        };
        let mut grpc = tonic::server::Grpc::new(ProstCodec::new())
            .max_decoding_message_size(messages::MAX_BYTES);
        Box::pin(async move { Ok(grpc.unary(call, request).await) })
    }
}

/// Half of the caller's timeout, which leaves time for the failure policy's answer to reach it.
fn patience(headers: &HeaderMap) -> Option<Duration> {
    let timeout = headers.get("grpc-timeout")?.to_str().ok()?;
    let (number, unit) = timeout.split_at_checked(timeout.len().checked_sub(1)?)?;
    let unit = match unit {
        "H" => Duration::from_secs(3_600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    Some((unit.saturating_mul(number.parse().ok()?) / 2).max(LEAST_PATIENCE))
}

#[derive(Clone)]
struct ShouldRateLimit {
    decider: Decider,
    patience: Option<Duration>,
}

impl UnaryService<messages::Request> for ShouldRateLimit {
    type Response = messages::Response;
    type Future = BoxFuture<'static, Result<tonic::Response<Self::Response>, Status>>;

    fn call(&mut self, request: tonic::Request<messages::Request>) -> Self::Future {
        let (Self { decider, patience }, request) = (self.clone(), request.into_inner());
        Box::pin(async move {
            match decider.decide(&request, patience).await {
                Ok(response) => Ok(response.into()),
                Err(Fault::Invalid(why)) => Err(Status::invalid_argument(why)),
                // Envoy lets the code UNKNOWN through even under `failure_mode_deny`, so it must be an error.
                Err(Fault::Unavailable) => {
                    Err(Status::unavailable("the rate limit store has failed"))
                }
            }
        })
    }
}
