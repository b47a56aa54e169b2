//! Passing an admitted request to the upstream, and its response back.

use std::{
    convert::Infallible,
    io,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use http::{HeaderValue, Request, Response, StatusCode, Version, header::EXPECT};
use http_body::Body;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tower_service::Service;
use tower_weir::{Hold, NotServed, Receipt};

use super::{cors::Access, failure, hop, rewrite::Rewriter};
use crate::{
    body::Inbound,
    error::BoxError,
    server::{Activity, Client},
    settings::{CorsOrigins, Latest, Origin},
    tokens::has_token,
    upstream::{Download, Exchange, Failure, Upload, Upstream},
};

/// What all connections share.
pub(crate) struct Proxy {
    rewriter: Rewriter,
    upstream: Arc<Upstream>,
    timeout: Duration,
    cors_origins: Option<CorsOrigins>,
}

impl Proxy {
    pub(crate) fn new(upstream: &Origin, latest: &Latest) -> Result<Arc<Self>, BoxError> {
        let setup = latest.load();
        Ok(Arc::new(Self {
            rewriter: Rewriter::new(upstream, latest)?,
            upstream: Upstream::new(upstream, setup.tuning)?,
            timeout: setup.tuning.upstream_timeout,
            cors_origins: setup.cors_origins.clone(),
        }))
    }
}

/// The service behind the limiter, for one client connection.
#[derive(Clone)]
pub(crate) struct Forward(Arc<Inner>);

struct Inner {
    proxy: Arc<Proxy>,
    activity: Arc<Activity>,
    address: HeaderValue,
}

/// The client's side of a WebSocket, and its place under the caps.
type Upgrade = (OnUpgrade, Option<Hold>);

impl Forward {
    pub(crate) fn new(proxy: Arc<Proxy>, client: Client) -> Self {
        let address = client.peer.ip().to_canonical().to_string().try_into();
        Self(Arc::new(Inner {
            proxy,
            activity: client.activity,
            address: address.unwrap_or(HeaderValue::from_static("unknown")),
        }))
    }
}

impl Service<Request<Inbound>> for Forward {
    type Response = Response<Download>;
    type Error = Infallible;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, Infallible>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Inbound>) -> Self::Future {
        let (this, (mut head, body)) = (self.0.clone(), request.into_parts());
        let Proxy {
            rewriter,
            cors_origins,
            ..
        } = &*this.proxy;
        let access = (cors_origins.as_ref()).map(|origins| Access::of(&head.headers, origins));
        let is_http2 = head.version == Version::HTTP_2;
        let upgrade = match rewriter.prepare(&this.address, &mut head, !body.is_end_stream()) {
            Ok(upgrade) => upgrade.map(|it| (it, head.extensions.get().map(Receipt::hold))),
            Err(status) => {
                let response = own(failure::plain(status), false, access.as_ref());
                return Box::pin(std::future::ready(Ok(response)));
            }
        };
        let expects = !body.is_end_stream() && has_token(&head.headers, EXPECT, "100-continue");
        let (upload, progress) = if body.is_end_stream() {
            (Upload::default(), None)
        } else {
            let (upload, progress) = Upload::start(body, this.activity.begin(), expects);
            (upload, Some(progress))
        };
        let exchange = Exchange::new(
            progress,
            is_http2.then(|| head.extensions.remove()).flatten(),
        );
        let request = Request::from_parts(head, upload);
        Box::pin(async move {
            let Proxy {
                rewriter,
                upstream,
                timeout,
                ..
            } = &*this.proxy;
            let is_http1 = request.version() == Version::HTTP_11;
            let mut sending = pin!(upstream.send(request, &exchange));
            let own = |response| Ok(own(response, exchange.may_have_arrived(), access.as_ref()));
            // A long upload is not a slow upstream, so the time starts again while it moves.
            let mut since = exchange.began;
            let result = loop {
                match tokio::time::timeout_at(since + *timeout, &mut sending).await {
                    Ok(result) => break result,
                    Err(elapsed) => match &exchange.progress {
                        Some(upload) if upload.last_moved() > since => since = upload.last_moved(),
                        // A gRPC client may keep its stream open while it waits for the upstream.
                        Some(upload) if upload.awaits_client() && is_http1 => {
                            return own(failure::plain(StatusCode::REQUEST_TIMEOUT));
                        }
                        _ => break Err(io::Error::from(elapsed).into()),
                    },
                }
            };
            if let Some(upload) = exchange.progress.as_ref().filter(|_| expects) {
                Box::pin(upload.invitation_sent()).await;
            }
            match result.and_then(|response| this.pass_back(response, upgrade)) {
                Ok(mut response) => {
                    if let Some(access) = &access {
                        access.expose(response.headers_mut());
                    }
                    Ok(response)
                }
                Err(failure) => own(failure::respond(failure, &rewriter.origin)),
            }
        })
    }
}

impl Inner {
    fn pass_back(
        &self,
        mut response: Response<Download>,
        upgrade: Option<Upgrade>,
    ) -> Result<Response<Download>, Failure> {
        let wrong = |what: &str| Err(Failure::Upstream(what.into()));
        let stripped = hop::strip(response.headers_mut());
        if stripped.has_unknown_coding {
            return wrong("it used a transfer coding other than chunked");
        }
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            let (Some(client), Some(_)) = (upgrade, &stripped.upgrade) else {
                return wrong("it switched to a protocol that was not asked for");
            };
            stripped.restate(response.headers_mut());
            let upstream = hyper::upgrade::on(&mut response);
            tokio::spawn(tunnel(self.activity.clone(), client, upstream));
        }
        *response.version_mut() = Version::HTTP_11;
        Ok(response)
    }
}

async fn tunnel(
    activity: Arc<Activity>,
    (client, _hold): Upgrade,
    upstream: OnUpgrade,
) -> Result<(), BoxError> {
    let _busy = activity.begin();
    let (mut client, mut upstream) = (TokioIo::new(client.await?), TokioIo::new(upstream.await?));
    tokio::select! {
        copied = tokio::io::copy_bidirectional(&mut client, &mut upstream) => drop(copied?),
        _ = activity.overdue() => {}
    }
    Ok(())
}

/// Completes a response that the sidecar made.
#[cold]
fn own(
    mut response: Response<Download>,
    may_have_arrived: bool,
    access: Option<&Access>,
) -> Response<Download> {
    if !may_have_arrived {
        response.extensions_mut().insert(NotServed::new());
    }
    if let Some(access) = access {
        access.allow(response.headers_mut());
    }
    response
}
