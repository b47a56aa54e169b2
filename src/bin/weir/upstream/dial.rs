//! Opening connections to the upstream.

use std::{io, sync::Arc, time::Duration};

use http::Version;
use rustls::{ClientConfig, RootCertStore, pki_types::ServerName};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::socket::UpstreamSocket;
use crate::{error::BoxError, settings::Origin, stream::Stream};

#[derive(Clone)]
pub(crate) struct Dialer {
    origin: Origin,
    timeout: Duration,
    tls: Option<Tls>,
}

#[derive(Clone)]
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

    pub(crate) async fn dial(&self, version: Version) -> io::Result<Stream> {
        tokio::time::timeout(self.timeout, self.connect(version)).await?
    }

    async fn connect(&self, version: Version) -> io::Result<Stream> {
        #[cfg(unix)]
        if let Some(path) = &self.origin.socket {
            return Ok(Box::new(UpstreamSocket::new(
                tokio::net::UnixStream::connect(path).await?,
            )));
        }
        let usual_port = if self.origin.is_tls() { 443 } else { 80 };
        let port = self.origin.authority.port_u16().unwrap_or(usual_port);
        let stream = TcpStream::connect((self.origin.host(), port)).await?;
        stream.set_nodelay(true)?;
        let stream = UpstreamSocket::new(stream);
        let Some(tls) = &self.tls else {
            return Ok(Box::new(stream));
        };
        let connector = if version == Version::HTTP_2 {
            &tls.http2
        } else {
            &tls.http1
        };
        Ok(Box::new(connector.connect(tls.name.clone(), stream).await?))
    }
}

impl Tls {
    fn new(host: &str) -> Result<Self, BoxError> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        if roots.is_empty() {
            return Err("there are no root certificates to check the server by; install them, or set SSL_CERT_FILE".into());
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
