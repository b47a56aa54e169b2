//! A request's head, rewritten for the upstream.

use http::{
    HeaderName, HeaderValue, Method, StatusCode, Uri, Version,
    header::{CONTENT_LENGTH, CONTENT_TYPE, FORWARDED, HOST, TRANSFER_ENCODING},
    request::Parts,
    uri::{Authority, PathAndQuery},
};
use hyper::upgrade::OnUpgrade;

use super::{
    hop::{self, X_FORWARDED_HOST, X_FORWARDED_PROTO},
    host,
};
use crate::{
    error::BoxError,
    settings::{Latest, Origin},
};

/// What only a trusted proxy may say about a request.
static CLAIMS: [HeaderName; 3] = [FORWARDED, X_FORWARDED_HOST, X_FORWARDED_PROTO];

pub(crate) struct Rewriter {
    pub(crate) origin: Origin,
    host: HeaderValue,
    preserve_host: bool,
    always_http2: bool,
    latest: Latest,
}

impl Rewriter {
    pub(crate) fn new(upstream: &Origin, latest: &Latest) -> Result<Self, BoxError> {
        let setup = latest.load();
        Ok(Self {
            origin: upstream.clone(),
            host: upstream.authority.as_str().try_into()?,
            preserve_host: setup.tuning.preserve_host.unwrap_or(upstream.is_local()),
            always_http2: setup.tuning.upstream_http2,
            latest: latest.clone(),
        })
    }

    /// Rewrites the request's head for the upstream, or says why it cannot be passed on.
    pub(crate) fn prepare(
        &self,
        client: &HeaderValue,
        head: &mut Parts,
        has_body: bool,
    ) -> Result<Option<OnUpgrade>, StatusCode> {
        if head.method == Method::CONNECT {
            return Err(StatusCode::METHOD_NOT_ALLOWED);
        }
        // Few enough that adding ours cannot fill the map. HTTP/1.1 is held to 100 by hyper.
        if head.headers.len() > 1_000 {
            return Err(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE);
        }
        // The limiter has read one host and one path. The upstream must not be able to read others.
        let is_path = head.uri.path().starts_with('/') || head.uri.path() == "*";
        let (mut hosts, mut is_host_valid, mut has_claims) = (0, true, false);
        for (name, value) in &head.headers {
            if name == HOST {
                (hosts, is_host_valid) = (hosts + 1, host::is_valid(value.as_bytes()));
            }
            has_claims |= CLAIMS.contains(name);
        }
        if !is_path
            || hosts > 1
            || !is_host_valid
            || (hosts == 0 && head.version == Version::HTTP_11)
        {
            return Err(StatusCode::BAD_REQUEST);
        }
        if has_claims
            && !self
                .latest
                .load()
                .config
                .client_ip()
                .is_from_trusted_proxy(head)
        {
            CLAIMS
                .iter()
                .for_each(|name| drop(head.headers.remove(name)));
        }
        let mut stripped = hop::strip(&mut head.headers);
        if has_body && stripped.has_unknown_coding {
            return Err(StatusCode::NOT_IMPLEMENTED);
        }
        let upgrade = stripped
            .upgrade
            .as_ref()
            .and_then(|_| head.extensions.remove::<OnUpgrade>());
        stripped.upgrade = stripped.upgrade.filter(|_| upgrade.is_some());
        stripped.restate(&mut head.headers);
        let is_http2 = upgrade.is_none() && self.goes_over_http2(head);
        self.address(head, is_http2)
            .map_err(|_| StatusCode::BAD_REQUEST)?;
        // Without this, hyper would drop a GET's body of unknown length.
        if has_body && !is_http2 && !head.headers.contains_key(CONTENT_LENGTH) {
            head.headers.insert(
                TRANSFER_ENCODING,
                const { HeaderValue::from_static("chunked") },
            );
        }

        hop::append_client(&mut head.headers, client.clone());
        head.headers
            .entry(X_FORWARDED_PROTO)
            .or_insert(const { HeaderValue::from_static("http") });
        Ok(upgrade)
    }

    fn goes_over_http2(&self, head: &Parts) -> bool {
        // gRPC-Web works over HTTP/1.1.
        let is_native_grpc = || {
            let kind = head
                .headers
                .get(CONTENT_TYPE)
                .and_then(|value| value.as_bytes().strip_prefix(b"application/grpc"));
            matches!(kind, Some([] | [b'+' | b';', ..]))
        };
        self.always_http2 || (head.version == Version::HTTP_2 && is_native_grpc())
    }

    /// Points the request at the upstream. Of its target, only the path and query are used.
    fn address(&self, head: &mut Parts, is_http2: bool) -> Result<(), http::Error> {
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
        if is_http2 {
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
