//! A request's head, rewritten for the upstream.

use arc_swap::ArcSwap;
use http::{
    HeaderValue, Method, StatusCode, Uri, Version,
    header::{CONTENT_LENGTH, CONTENT_TYPE, EXPECT, HOST, TRANSFER_ENCODING},
    request::Parts,
    uri::{Authority, PathAndQuery},
};
use http_body::Body;
use hyper::{body::Incoming, upgrade::OnUpgrade};
use tower_weir::key::ClientIp;

use super::hop::{self, X_FORWARDED_HOST, X_FORWARDED_PROTO};
use crate::{
    error::BoxError,
    settings::{Origin, Setup},
    upstream::Protocol,
};

pub(crate) struct Rewriter {
    pub(crate) origin: Origin,
    host: HeaderValue,
    preserve_host: bool,
    always_http2: bool,
    /// Replaced on reload.
    pub(crate) client_ip: ArcSwap<ClientIp>,
}

impl Rewriter {
    pub(crate) fn new(setup: &Setup) -> Result<Self, BoxError> {
        Ok(Self {
            origin: setup.upstream.clone(),
            host: setup.upstream.authority.as_str().try_into()?,
            preserve_host: setup
                .tuning
                .preserve_host
                .unwrap_or(setup.upstream.is_local()),
            always_http2: setup.tuning.upstream_http2,
            client_ip: ArcSwap::from_pointee(setup.config.client_ip().clone()),
        })
    }

    /// Rewrites the request's head for the upstream, or says why it cannot be passed on.
    pub(crate) fn prepare(
        &self,
        client: &HeaderValue,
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
        if has_body && hop::has_unknown_coding(&head.headers) {
            return Err(StatusCode::NOT_IMPLEMENTED);
        }

        let is_claim = |name: &_| name == X_FORWARDED_HOST || name == X_FORWARDED_PROTO;
        if head.headers.keys().any(is_claim) && !self.client_ip.load().is_from_trusted_proxy(head) {
            head.headers.remove(X_FORWARDED_HOST);
            head.headers.remove(X_FORWARDED_PROTO);
        }
        let mut stripped = hop::strip(&mut head.headers);
        let upgrade = stripped
            .upgrade
            .as_ref()
            .and_then(|_| head.extensions.remove::<OnUpgrade>());
        stripped.upgrade = stripped.upgrade.filter(|_| upgrade.is_some());
        stripped.restate(&mut head.headers);
        let protocol = if upgrade.is_some() {
            Protocol::Http1
        } else {
            self.protocol_for(head)
        };
        self.address(head, protocol)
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

        hop::append_client(&mut head.headers, client.clone());
        head.headers
            .entry(X_FORWARDED_PROTO)
            .or_insert(const { HeaderValue::from_static("http") });
        Ok((protocol, upgrade))
    }

    fn protocol_for(&self, head: &Parts) -> Protocol {
        let is_grpc = || {
            let kind = head
                .headers
                .get(CONTENT_TYPE)
                .and_then(|value| value.as_bytes().strip_prefix(b"application/grpc"));
            matches!(kind, Some([] | [b'+' | b';', ..]))
        };
        if self.always_http2 || (head.version == Version::HTTP_2 && is_grpc()) {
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
        if (!self.preserve_host || !head.headers.contains_key(HOST))
            && let Some(original) = head.headers.insert(HOST, self.host.clone())
        {
            head.headers.entry(X_FORWARDED_HOST).or_insert(original);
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
}
