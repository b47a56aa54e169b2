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

use arc_swap::ArcSwap;
use bytes::Bytes;
use http::{
    HeaderValue, Method, Request, Response, StatusCode, Uri, Version,
    header::{CONTENT_LENGTH, CONTENT_TYPE, EXPECT, HOST, TRANSFER_ENCODING},
    request::Parts,
    uri::{Authority, PathAndQuery},
};
use http_body::Body;
use http_body_util::{Either, Full};
use hyper::{body::Incoming, upgrade::OnUpgrade};
use hyper_util::rt::TokioIo;
use tokio::time::Instant;
use tower_service::Service;
use tower_weir::key::ClientIp;

use crate::{
    BoxError,
    activity::Activity,
    body::{Progress, Watched, Watcher},
    hop::{self, X_FORWARDED_HOST, X_FORWARDED_PROTO},
    lock,
    pool::{Loan, Pool},
    settings::{Setup, Tuning},
    upstream::{Dialer, Origin, Protocol},
};

pub(crate) type Download = Either<Watched<Incoming, Option<Loan>>, Full<Bytes>>;

impl Watcher for Option<Loan> {}

/// What all connections share.
pub(crate) struct Proxy {
    origin: Origin,
    host: HeaderValue,
    pool: Arc<Pool>,
    tuning: Tuning,
    /// Replaced on reload.
    pub(crate) client_ip: ArcSwap<ClientIp>,
    last_warning: Mutex<Option<Instant>>,
}

impl Proxy {
    pub(crate) fn new(setup: &Setup) -> Result<Arc<Self>, BoxError> {
        Ok(Arc::new(Self {
            origin: setup.upstream.clone(),
            host: setup.upstream.authority.as_str().try_into()?,
            pool: Pool::new(Dialer::new(&setup.upstream, setup.tuning.connect_timeout)?),
            tuning: setup.tuning,
            client_ip: ArcSwap::from_pointee(setup.config.client_ip().clone()),
            last_warning: Mutex::default(),
        }))
    }

    fn protocol_for(&self, head: &Parts) -> Protocol {
        let is_grpc = || {
            let kind = head
                .headers
                .get(CONTENT_TYPE)
                .and_then(|value| value.as_bytes().strip_prefix(b"application/grpc"));
            matches!(kind, Some([] | [b'+' | b';', ..]))
        };
        if self.tuning.upstream_http2 || (head.version == Version::HTTP_2 && is_grpc()) {
            Protocol::Http2
        } else {
            Protocol::Http1
        }
    }

    /// Points the request at the upstream. Of its target, only the path and query are used.
    fn address(&self, head: &mut Parts, protocol: Protocol) -> Result<(), http::Error> {
        if let Some(authority) = head.uri.authority() {
            let host = authority.as_str().rsplit('@').next().unwrap_or_default();
            head.headers.insert(HOST, host.try_into()?);
        }
        let preserve = self
            .tuning
            .preserve_host
            .unwrap_or_else(|| self.origin.is_local());
        if (!preserve || !head.headers.contains_key(HOST))
            && let Some(original) = head.headers.insert(HOST, self.host.clone())
        {
            head.headers.insert(X_FORWARDED_HOST, original);
        }
        let path = || {
            head.uri
                .path_and_query()
                .cloned()
                .unwrap_or(PathAndQuery::from_static("/"))
        };
        if protocol == Protocol::Http2 {
            let host = head
                .headers
                .remove(HOST)
                .and_then(|host| Authority::try_from(host.as_bytes()).ok());
            let authority = host.unwrap_or_else(|| self.origin.authority.clone());
            head.uri = Uri::builder()
                .scheme(self.origin.scheme.clone())
                .authority(authority)
                .path_and_query(path())
                .build()?;
            head.version = Version::HTTP_2;
            return Ok(());
        }
        if head.uri.authority().is_some() {
            head.uri = path().into();
        }
        if head.version == Version::HTTP_2 {
            hop::join_cookies(&mut head.headers);
        }
        head.version = Version::HTTP_11;
        Ok(())
    }

    #[cold]
    fn fail(&self, error: &(dyn Error + 'static)) -> Response<Download> {
        let causes = || std::iter::successors(Some(error), |&error| error.source());
        // hyper blames the user when the request's own body breaks off.
        if causes().any(|cause| cause.downcast_ref().is_some_and(hyper::Error::is_user)) {
            return plain(StatusCode::BAD_REQUEST);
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
            tracing::warn!(upstream = %self.origin, status = status.as_u16(), error, "the upstream failed");
        }
        plain(status)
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
        let prepared = client.prepare(&mut head, &body);
        let progress = Progress::of(&body);
        let request = Request::from_parts(head, Watched::new(body, progress.clone()));
        Box::pin(async move {
            let (protocol, upgrade) = match prepared {
                Ok(prepared) => prepared,
                Err(status) => return Ok(plain(status)),
            };
            let Proxy { pool, tuning, .. } = &*client.proxy;
            let mut exchange = pin!(async {
                match protocol {
                    Protocol::Http1 => pool
                        .send(request)
                        .await
                        .map(|(response, loan)| (response, Some(loan))),
                    Protocol::Http2 => Box::pin(pool.send_http2(request))
                        .await
                        .map(|response| (response, None)),
                }
            });
            // A long upload is not a slow upstream, so the time starts again while it moves.
            let mut since = Instant::now();
            let result = loop {
                match tokio::time::timeout_at(since + tuning.upstream_timeout, &mut exchange).await
                {
                    Ok(result) => break result,
                    Err(elapsed) => match progress.last_moved().filter(|&moved| moved > since) {
                        Some(moved) => since = moved,
                        None => break Err(io::Error::from(elapsed).into()),
                    },
                }
            };
            Ok(match result {
                Ok((response, loan)) => client.respond(response, loan, upgrade),
                Err(error) => client.proxy.fail(&*error),
            })
        })
    }
}

impl Client {
    /// Rewrites the request's head for the upstream, or says why it cannot be passed on.
    fn prepare(
        &self,
        head: &mut Parts,
        body: &Incoming,
    ) -> Result<(Protocol, Option<OnUpgrade>), StatusCode> {
        if head.method == Method::CONNECT {
            return Err(StatusCode::METHOD_NOT_ALLOWED);
        }
        // Few enough that adding ours cannot fill the map. HTTP/1.1 is held to 100 by hyper.
        if head.headers.len() > 1_000 {
            return Err(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE);
        }
        // The limiter has read one host and one path. The upstream must not be able to read others.
        let is_path = head.uri.path().starts_with('/') || head.uri.path() == "*";
        if !is_path || head.headers.get_all(HOST).iter().nth(1).is_some() {
            return Err(StatusCode::BAD_REQUEST);
        }
        let has_body = !body.is_end_stream();
        if has_body
            && head
                .headers
                .get_all(TRANSFER_ENCODING)
                .iter()
                .any(|coding| !coding.as_bytes().eq_ignore_ascii_case(b"chunked"))
        {
            return Err(StatusCode::NOT_IMPLEMENTED);
        }

        let mut wishes = hop::strip(&mut head.headers);
        let upgrade = wishes
            .upgrade
            .as_ref()
            .and_then(|_| head.extensions.remove::<OnUpgrade>());
        wishes.upgrade = wishes.upgrade.filter(|_| upgrade.is_some());
        wishes.restate(&mut head.headers);
        let protocol = if upgrade.is_some() {
            Protocol::Http1
        } else {
            self.proxy.protocol_for(head)
        };
        self.proxy
            .address(head, protocol)
            .map_err(|_| StatusCode::BAD_REQUEST)?;
        if has_body {
            // hyper answers 100 Continue itself, when the body is first read.
            head.headers.remove(EXPECT);
            // Without this, hyper would drop a GET's body of unknown length.
            if protocol == Protocol::Http1 && !head.headers.contains_key(CONTENT_LENGTH) {
                head.headers.insert(
                    TRANSFER_ENCODING,
                    const { HeaderValue::from_static("chunked") },
                );
            }
        }

        hop::append_client(&mut head.headers, self.address.clone());
        if let Some(claimed) = head.headers.insert(
            X_FORWARDED_PROTO,
            const { HeaderValue::from_static("http") },
        ) && self.proxy.client_ip.load().is_from_trusted_proxy(head)
        {
            head.headers.insert(X_FORWARDED_PROTO, claimed);
        }
        Ok((protocol, upgrade))
    }

    fn respond(
        &self,
        mut response: Response<Incoming>,
        loan: Option<Loan>,
        upgrade: Option<OnUpgrade>,
    ) -> Response<Download> {
        let wishes = hop::strip(response.headers_mut());
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            let (Some(client), Some(_)) = (upgrade, &wishes.upgrade) else {
                return self.proxy.fail(&io::Error::other(
                    "it switched to a protocol that was not asked for",
                ));
            };
            wishes.restate(response.headers_mut());
            tokio::spawn(tunnel(
                self.activity.clone(),
                client,
                hyper::upgrade::on(&mut response),
            ));
        }
        *response.version_mut() = Version::HTTP_11;
        response.map(|body| Either::Left(Watched::new(body, loan)))
    }
}

async fn tunnel(
    activity: Arc<Activity>,
    client: OnUpgrade,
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

fn plain(status: StatusCode) -> Response<Download> {
    crate::admin::text(status, format!("{status}\n")).map(Either::Right)
}
