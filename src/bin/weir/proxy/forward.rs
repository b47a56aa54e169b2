//! Passing an admitted request to the upstream, and its response back.

use std::{
    convert::Infallible,
    error::Error,
    io,
    pin::{Pin, pin},
    sync::{Arc, Mutex},
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use http::{HeaderValue, Request, Response, StatusCode, Version};
use http_body::Body;
use http_body_util::{Either, Empty, Full};
use hyper::{body::Incoming, upgrade::OnUpgrade};
use hyper_util::rt::TokioIo;
use tokio::time::Instant;
use tower_service::Service;
use tower_weir::{Hold, NotServed, RateLimitLayer, Receipt};

use super::{cors::Access, hop, rewrite::Rewriter};
use crate::{
    body::{Watched, Watcher, text},
    error::BoxError,
    server::Activity,
    settings::{CorsOrigins, Setup},
    sync::lock,
    upstream::{Delivery, Dialer, Pool, Pooled, Progress, Protocol},
};

pub(crate) type Download = Either<Watched<Incoming, Option<Pooled>>, Full<Bytes>>;

impl Watcher for Option<Pooled> {}

/// What all connections share.
pub(crate) struct Proxy {
    pub(crate) rewriter: Rewriter,
    pool: Arc<Pool>,
    timeout: Duration,
    cors_origins: Option<CorsOrigins>,
    last_warning: Mutex<Option<Instant>>,
}

impl Proxy {
    pub(crate) fn new(setup: &Setup) -> Result<Arc<Self>, BoxError> {
        Ok(Arc::new(Self {
            rewriter: Rewriter::new(setup)?,
            pool: Pool::new(Dialer::new(&setup.upstream, setup.tuning.connect_timeout)?),
            timeout: setup.tuning.upstream_timeout,
            cors_origins: setup.cors_origins.clone(),
            last_warning: Mutex::default(),
        }))
    }

    /// Lets the pages in `cors_origins` read the layer's refusals.
    pub(crate) fn explain_refusals(&self, layer: RateLimitLayer) -> RateLimitLayer {
        let Some(origins) = self.cors_origins.clone() else {
            return layer;
        };
        layer.on_refusal(move |request, _, mut response| {
            Access::of(&request.headers, &origins).allow(response.headers_mut());
            response
        })
    }

    /// The status for an exchange that failed.
    #[cold]
    fn fail(&self, error: &(dyn Error + 'static)) -> StatusCode {
        let causes = || std::iter::successors(Some(error), |&error| error.source());
        // hyper blames the user when the request's own body breaks off.
        if causes().any(|cause| cause.downcast_ref().is_some_and(hyper::Error::is_user)) {
            return StatusCode::BAD_REQUEST;
        }
        let timed_out = causes().any(|cause| {
            cause
                .downcast_ref()
                .is_some_and(|io: &io::Error| io.kind() == io::ErrorKind::TimedOut)
        });
        let status = if timed_out {
            StatusCode::GATEWAY_TIMEOUT
        } else {
            StatusCode::BAD_GATEWAY
        };
        metrics::counter!("weir_upstream_errors_total", "status" => status.as_str().to_owned())
            .increment(1);

        let mut last = lock(&self.last_warning);
        if last.is_none_or(|last| last.elapsed() > Duration::from_secs(1)) {
            *last = Some(Instant::now());
            let error = causes()
                .map(ToString::to_string)
                .collect::<Vec<_>>()
                .join(": ");
            tracing::warn!(upstream = %self.rewriter.origin, status = status.as_u16(), error, "the upstream failed");
        }
        status
    }
}

/// The service behind the limiter, for one client connection.
#[derive(Clone)]
pub(crate) struct Forward(Arc<Client>);

struct Client {
    proxy: Arc<Proxy>,
    activity: Arc<Activity>,
    address: HeaderValue,
}

impl Forward {
    pub(crate) fn new(proxy: Arc<Proxy>, activity: Arc<Activity>) -> Self {
        let address = activity.peer.ip().to_canonical().to_string().try_into();
        Self(Arc::new(Client {
            proxy,
            activity,
            address: address.unwrap_or(HeaderValue::from_static("unknown")),
        }))
    }
}

impl Service<Request<Incoming>> for Forward {
    type Response = Response<Download>;
    type Error = Infallible;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, Infallible>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Incoming>) -> Self::Future {
        let (mut head, body) = request.into_parts();
        let client = self.0.clone();
        let access =
            (client.proxy.cors_origins.as_ref()).map(|origins| Access::of(&head.headers, origins));
        let prepared = client
            .proxy
            .rewriter
            .prepare(&client.address, &mut head, &body);
        let is_upgrade = matches!(prepared, Ok((_, Some(_))));
        let receipt = is_upgrade.then(|| head.extensions.get::<Receipt>());
        let hold = receipt.flatten().map(Receipt::hold);
        let progress = (!body.is_end_stream()).then(Progress::start);
        let upload = match &progress {
            Some(progress) => Either::Left(Watched::new(
                body,
                (progress.clone(), client.activity.begin()),
            )),
            None => Either::Right(Empty::new()),
        };
        let request = Request::from_parts(head, upload);
        Box::pin(async move {
            let delivery = Delivery::default();
            let own = |status| Ok(own_response(status, &delivery, access.as_ref()));
            let (protocol, upgrade) = match prepared {
                Ok(prepared) => prepared,
                Err(status) => return own(status),
            };
            let Proxy { pool, timeout, .. } = &*client.proxy;
            let started = Instant::now();
            let mut exchange = pin!(async {
                match protocol {
                    Protocol::Http1 => pool
                        .send(request, started, &delivery)
                        .await
                        .map(|(response, connection)| (response, Some(connection))),
                    Protocol::Http2 => Box::pin(pool.send_http2(request, &delivery))
                        .await
                        .map(|response| (response, None)),
                }
            });
            // A long upload is not a slow upstream, so the time starts again while it moves.
            let mut since = started;
            let result = loop {
                match tokio::time::timeout_at(since + *timeout, &mut exchange).await {
                    Ok(result) => break result,
                    Err(elapsed) => match progress.as_ref().map(Progress::pace) {
                        Some(pace) if pace.last_moved > since => since = pace.last_moved,
                        // A gRPC client may keep its stream open while it waits for the upstream.
                        Some(pace) if pace.awaits_client && protocol == Protocol::Http1 => {
                            return own(StatusCode::REQUEST_TIMEOUT);
                        }
                        _ => break Err(io::Error::from(elapsed).into()),
                    },
                }
            };
            match result.and_then(|(response, connection)| {
                client.respond(response, connection, upgrade, hold)
            }) {
                Ok(mut response) => {
                    if let Some(access) = &access {
                        access.expose(response.headers_mut());
                    }
                    Ok(response)
                }
                Err(error) => own(client.proxy.fail(&*error)),
            }
        })
    }
}

impl Client {
    fn respond(
        &self,
        mut response: Response<Incoming>,
        connection: Option<Pooled>,
        upgrade: Option<OnUpgrade>,
        hold: Option<Hold>,
    ) -> Result<Response<Download>, BoxError> {
        if hop::has_unknown_coding(response.headers()) {
            return Err("it used a transfer coding other than chunked".into());
        }
        let stripped = hop::strip(response.headers_mut());
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            let (Some(client), Some(_)) = (upgrade, &stripped.upgrade) else {
                return Err("it switched to a protocol that was not asked for".into());
            };
            stripped.restate(response.headers_mut());
            tokio::spawn(tunnel(
                self.activity.clone(),
                client,
                hyper::upgrade::on(&mut response),
                hold,
            ));
        }
        *response.version_mut() = Version::HTTP_11;
        Ok(response.map(|body| Either::Left(Watched::new(body, connection))))
    }
}

async fn tunnel(
    activity: Arc<Activity>,
    client: OnUpgrade,
    upstream: OnUpgrade,
    _hold: Option<Hold>,
) -> Result<(), BoxError> {
    let _busy = activity.begin();
    let (mut client, mut upstream) = (TokioIo::new(client.await?), TokioIo::new(upstream.await?));
    tokio::select! {
        copied = tokio::io::copy_bidirectional(&mut client, &mut upstream) => drop(copied?),
        _ = activity.overdue() => {}
    }
    Ok(())
}

#[cold]
fn own_response(
    status: StatusCode,
    delivery: &Delivery,
    access: Option<&Access>,
) -> Response<Download> {
    let mut response = text(status, format!("{status}\n"));
    if !delivery.may_have_arrived() {
        response.extensions_mut().insert(NotServed::new());
    }
    if let Some(access) = access {
        access.allow(response.headers_mut());
    }
    response.map(Either::Right)
}
