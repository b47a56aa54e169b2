//! The one server that the sidecar talks to, and opening connections to it.

use std::{fmt, io, net::IpAddr, str::FromStr, sync::Arc, time::Duration};

use http::{
    Uri,
    uri::{Authority, Scheme},
};
use rustls::{ClientConfig, RootCertStore, pki_types::ServerName};
use serde::Deserialize;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
};
use tokio_rustls::TlsConnector;

use crate::{BoxError, socket::UpstreamSocket};

/// A scheme, a host and a port.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Origin {
    pub(crate) scheme: Scheme,
    pub(crate) authority: Authority,
}

impl Origin {
    fn is_tls(&self) -> bool {
        self.scheme == Scheme::HTTPS
    }

    fn host(&self) -> &str {
        self.authority.host().trim_matches(['[', ']'])
    }

    /// Whether this is a plain server on the same machine: a service that the sidecar fronts, and
    /// not a provider that it calls.
    pub(crate) fn is_local(&self) -> bool {
        let loopback = self
            .host()
            .parse()
            .is_ok_and(|address: IpAddr| address.is_loopback());
        !self.is_tls() && (loopback || self.host().eq_ignore_ascii_case("localhost"))
    }
}

impl FromStr for Origin {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = "the upstream is not a URL; write http://HOST:PORT or https://HOST";
        let uri = text.trim().parse::<Uri>().map_err(|_| FORM)?.into_parts();
        let scheme = uri
            .scheme
            .filter(|scheme| [Scheme::HTTP, Scheme::HTTPS].contains(scheme))
            .ok_or(FORM)?;
        let authority = uri
            .authority
            .filter(|authority| !authority.host().is_empty())
            .ok_or(FORM)?;
        if authority.as_str().contains('@') {
            return Err(
                "the upstream has a user name; remove it, and let callers send Authorization",
            );
        }
        if authority.port_u16().is_none() && authority.as_str() != authority.host() {
            return Err("the upstream's port is not valid; use 1 to 65535");
        }
        if uri.path_and_query.is_some_and(|path| path != "/") {
            return Err(
                "the upstream has a path; remove it, as each request's path is passed on as it is",
            );
        }
        Ok(Self { scheme, authority })
    }
}

impl TryFrom<String> for Origin {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.scheme, self.authority)
    }
}

pub(crate) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Protocol {
    Http1,
    Http2,
}

pub(crate) struct Dialer {
    origin: Origin,
    timeout: Duration,
    tls: Option<Tls>,
}

struct Tls {
    name: ServerName<'static>,
    http1: TlsConnector,
    http2: TlsConnector,
}

impl Dialer {
    pub(crate) fn new(origin: &Origin, timeout: Duration) -> Result<Self, BoxError> {
        let tls = origin
            .is_tls()
            .then(|| Tls::new(origin.host()))
            .transpose()?;
        Ok(Self {
            origin: origin.clone(),
            timeout,
            tls,
        })
    }

    pub(crate) async fn dial(&self, protocol: Protocol) -> io::Result<Box<dyn Stream>> {
        let port = self
            .origin
            .authority
            .port_u16()
            .unwrap_or(if self.origin.is_tls() { 443 } else { 80 });
        let connect = async {
            let stream = TcpStream::connect((self.origin.host(), port)).await?;
            stream.set_nodelay(true)?;
            let stream = UpstreamSocket(stream);
            let Some(tls) = &self.tls else {
                return Ok(Box::new(stream) as Box<dyn Stream>);
            };
            let connector = if protocol == Protocol::Http1 {
                &tls.http1
            } else {
                &tls.http2
            };
            Ok(Box::new(connector.connect(tls.name.clone(), stream).await?) as Box<dyn Stream>)
        };
        tokio::time::timeout(self.timeout, connect).await?
    }
}

impl Tls {
    fn new(host: &str) -> Result<Self, BoxError> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        if roots.is_empty() {
            return Err("there are no root certificates to check the upstream by; install them, or set SSL_CERT_FILE".into());
        }
        let config = ClientConfig::builder_with_provider(Arc::new(
            rustls::crypto::aws_lc_rs::default_provider(),
        ))
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
        let offering = |protocol: &str| {
            let mut config = config.clone();
            config.alpn_protocols = vec![protocol.into()];
            TlsConnector::from(Arc::new(config))
        };
        Ok(Self {
            name: host.to_owned().try_into()?,
            http1: offering("http/1.1"),
            http2: offering("h2"),
        })
    }
}
