//! Checking the server's certificate.

use rustls::{
    CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{self, WebPkiSupportedAlgorithms},
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
};

use super::homemade::Certificate;

#[derive(Debug)]
pub(super) struct Verifier {
    /// The trusted roots. If `None`, any certificate is accepted, as long as the server holds its key.
    roots: Option<RootCertStore>,
    /// The same roots, if the user named them. Only named roots can vouch for a
    /// [homemade](super::homemade) certificate.
    named_roots: Vec<Certificate>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    pub(super) fn of_anyone(algorithms: WebPkiSupportedAlgorithms) -> Self {
        Self {
            roots: None,
            named_roots: Vec::new(),
            checks_name: false,
            algorithms,
        }
    }

    /// A verifier that follows the web's usual PKI rules, and checks the host's name.
    pub(super) fn public(
        roots: Vec<CertificateDer<'_>>,
        algorithms: WebPkiSupportedAlgorithms,
    ) -> Result<Self, &'static str> {
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(roots);
        if store.is_empty() {
            return Err(
                "there are no root certificates to check the server by; set sslrootcert to a PEM file",
            );
        }
        Ok(Self {
            roots: Some(store),
            checks_name: true,
            ..Self::of_anyone(algorithms)
        })
    }

    pub(super) fn private(
        roots: Vec<CertificateDer<'_>>,
        checks_name: bool,
        algorithms: WebPkiSupportedAlgorithms,
    ) -> Result<Self, &'static str> {
        Ok(Self {
            named_roots: roots.iter().flat_map(Certificate::parse).collect(),
            checks_name,
            ..Self::public(roots, algorithms)?
        })
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(roots) = &self.roots else {
            return Ok(ServerCertVerified::assertion());
        };
        let homemade = (Certificate::parse(leaf).ok())
            .filter(|it| it.is_homemade() && !self.named_roots.is_empty());
        let by_the_web = || {
            let leaf = ParsedCertificate::try_from(leaf)?;
            verify_server_cert_signed_by_trust_anchor(
                &leaf,
                roots,
                others,
                now,
                self.algorithms.all,
            )
        };
        let common_name = homemade
            .as_ref()
            .and_then(Certificate::only_name)
            .filter(|_| self.checks_name);
        // rustls does not check a common name against an issuer's name constraints. So a
        // certificate that is identified by its common name must pass the homemade check instead.
        let verdict = match common_name {
            Some(_) => Err(CertificateError::UnknownIssuer.into()),
            None => by_the_web(),
        };
        match (verdict, &homemade) {
            (Err(_), Some(leaf)) => {
                leaf.verify(others, &self.named_roots, now, &self.algorithms)?
            }
            (verdict, _) => verdict?,
        }
        match common_name {
            Some(pattern) if is_named(name, pattern) => {}
            Some(_) => Err(CertificateError::NotValidForName)?,
            None if self.checks_name => {
                verify_server_name(&ParsedCertificate::try_from(leaf)?, name)?
            }
            None => {}
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let Some(certificate) = Certificate::of_version_1(certificate) else {
            return crypto::verify_tls12_signature(
                message,
                certificate,
                signature,
                &self.algorithms,
            );
        };
        let schemes = self.algorithms.mapping.iter();
        let mut algorithms = schemes
            .filter(|it| it.0 == signature.scheme)
            .flat_map(|it| it.1);
        match algorithms.any(|it| certificate.has_signed(*it, message, signature.signature())) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match Certificate::of_version_1(certificate) {
            Some(it) => crypto::verify_tls13_signature_with_raw_key(
                message,
                &it.key()?,
                signature,
                &self.algorithms,
            ),
            None => {
                crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
            }
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// A `*` at the start of `pattern` stands for one label of a host's name.
fn is_named(name: &ServerName<'_>, pattern: &str) -> bool {
    let text = name.to_str();
    match (pattern.strip_prefix("*."), name) {
        (Some(domain), ServerName::DnsName(_)) => {
            (text.split_once('.')).is_some_and(|(_, rest)| rest.eq_ignore_ascii_case(domain))
        }
        _ => text.eq_ignore_ascii_case(pattern),
    }
}
