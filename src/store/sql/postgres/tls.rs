//! TLS to Postgres.

use std::sync::Arc;

use rustls::{
    ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    crypto::{self, WebPkiSupportedAlgorithms},
    pki_types::{CertificateDer, ServerName, UnixTime, pem::PemObject},
};
use tokio_postgres_rustls::MakeRustlsConnect;

/// Whose certificates are believed.
#[derive(Clone, Copy)]
pub(super) enum Trust<'a> {
    /// As in `psql` under `prefer` and `require`, which encrypt but do not check the server. Most
    /// packages of Postgres start with a certificate that no one has signed.
    Anyone,
    System,
    File(&'a str),
}

pub(super) fn connector(trust: Trust<'_>) -> Result<MakeRustlsConnect, String> {
    let provider = Arc::new(crypto::aws_lc_rs::default_provider());
    let unchecked = Unchecked(provider.signature_verification_algorithms);
    let builder = (ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions())
    .map_err(|error| error.to_string())?;
    let certificates = match trust {
        Trust::Anyone => None,
        Trust::System => Some(rustls_native_certs::load_native_certs().certs),
        Trust::File(path) => Some(
            (CertificateDer::pem_file_iter(path).and_then(Iterator::collect))
                .map_err(|error| format!("cannot read sslrootcert, {path}: {error}"))?,
        ),
    };
    let builder = match certificates {
        None => (builder.dangerous()).with_custom_certificate_verifier(Arc::new(unchecked)),
        Some(certificates) => {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(certificates);
            if roots.is_empty() {
                return Err("there are no root certificates to check the server by; set sslrootcert to a PEM file".to_owned());
            }
            builder.with_root_certificates(roots)
        }
    };
    Ok(MakeRustlsConnect::new(builder.with_no_client_auth()))
}

/// Accepts any certificate whose key the server holds.
#[derive(Debug)]
struct Unchecked(WebPkiSupportedAlgorithms);

impl ServerCertVerifier for Unchecked {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}
