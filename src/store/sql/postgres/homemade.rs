//! The certificates that Postgres's manual makes with `openssl`, which psql accepts and rustls does not.
//!
//! Such a certificate is X.509 version 1, or is its own authority, or names its host only in the
//! common name. This module checks its chain, and refuses anything that it does not understand.

use rustls::{
    CertificateError,
    crypto::WebPkiSupportedAlgorithms,
    pki_types::{
        CertificateDer, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer, UnixTime,
    },
};
use x509_cert::{
    TbsCertificate, Version,
    der::{
        self, Decode, Encode, Tag, Tagged,
        asn1::AnyRef,
        oid::{
            AssociatedOid, ObjectIdentifier,
            db::{rfc4519::COMMON_NAME, rfc5280::ID_KP_SERVER_AUTH},
        },
    },
    ext::pkix::{BasicConstraints, ExtendedKeyUsage, KeyUsage, NameConstraints, SubjectAltName},
    spki::AlgorithmIdentifierOwned,
};

/// The most intermediate certificates between a server's certificate and a root.
const MAX_INTERMEDIATES: u8 = 6;

#[derive(Debug, PartialEq)]
pub(super) struct Certificate(x509_cert::Certificate);

impl Certificate {
    pub(super) fn parse(bytes: &CertificateDer<'_>) -> der::Result<Self> {
        x509_cert::Certificate::from_der(bytes).map(Self)
    }

    pub(super) fn of_version_1(bytes: &CertificateDer<'_>) -> Option<Self> {
        (Self::parse(bytes).ok()).filter(|it| it.body().version == Version::V1)
    }

    pub(super) fn is_homemade(&self) -> bool {
        self.is_own_issuer() || !self.has::<SubjectAltName>()
    }

    /// The first common name, if the certificate has no subject alternative names.
    pub(super) fn only_name(&self) -> Option<&str> {
        let mut parts = self.body().subject.0.iter().flat_map(|it| it.0.iter());
        let name = &parts.find(|it| it.oid == COMMON_NAME)?.value;
        let is_text = matches!(
            name.tag(),
            Tag::Utf8String | Tag::PrintableString | Tag::Ia5String | Tag::TeletexString
        );
        (str::from_utf8(name.value()).ok()).filter(|_| is_text && !self.has::<SubjectAltName>())
    }

    pub(super) fn key(&self) -> Result<SubjectPublicKeyInfoDer<'static>, CertificateError> {
        let key = self.body().subject_public_key_info.to_der();
        Ok(key.map_err(|_| CertificateError::BadEncoding)?.into())
    }

    /// Checks that a chain of issuers leads from this certificate, through `others`, to one of `roots`.
    pub(super) fn verify(
        &self,
        others: &[CertificateDer<'_>],
        roots: &[Self],
        now: UnixTime,
        algorithms: &WebPkiSupportedAlgorithms,
    ) -> Result<(), CertificateError> {
        self.check_alone(now)?;
        if !self.may_serve() {
            return Err(CertificateError::InvalidPurpose);
        }
        if roots.contains(self) && self.is_own_issuer() {
            return Ok(());
        }
        let others: Vec<_> = others.iter().flat_map(Self::parse).collect();
        let mut last = self;
        for below in 0..=MAX_INTERMEDIATES {
            let vouches = |issuer: &Self, is_root| {
                issuer.body().subject == last.body().issuer
                    && issuer.check_alone(now).is_ok()
                    && issuer.may_issue(below, is_root)
                    && issuer.has_issued(last, algorithms).unwrap_or(false)
            };
            // As in OpenSSL, a chain ends only at a certificate that is its own issuer.
            if (roots.iter()).any(|root| root.is_own_issuer() && vouches(root, true)) {
                return Ok(());
            }
            match roots
                .iter()
                .chain(&others)
                .find(|other| vouches(other, false))
            {
                Some(issuer) => last = issuer,
                None => break,
            }
        }
        Err(CertificateError::UnknownIssuer)
    }

    /// Whether `signature` is a valid signature of `message` by this certificate's key.
    pub(super) fn has_signed(
        &self,
        algorithm: &dyn SignatureVerificationAlgorithm,
        message: &[u8],
        signature: &[u8],
    ) -> bool {
        let info = &self.body().subject_public_key_info;
        is_algorithm(&info.algorithm, &algorithm.public_key_alg_id())
            && (info.subject_public_key.as_bytes())
                .is_some_and(|key| algorithm.verify_signature(key, message, signature).is_ok())
    }

    fn has_issued(&self, other: &Self, algorithms: &WebPkiSupportedAlgorithms) -> Option<bool> {
        let (message, signature) = (other.body().to_der().ok()?, other.0.signature.as_bytes()?);
        Some(algorithms.all.iter().any(|&it| {
            is_algorithm(&other.body().signature, &it.signature_alg_id())
                && self.has_signed(it, &message, signature)
        }))
    }

    /// The checks that every certificate in a chain must pass.
    fn check_alone(&self, now: UnixTime) -> Result<(), CertificateError> {
        let understood = [
            BasicConstraints::OID,
            ExtendedKeyUsage::OID,
            KeyUsage::OID,
            SubjectAltName::OID,
        ];
        let mut extensions = self.body().extensions.iter().flatten();
        let is_for_servers = match self.body().get::<ExtendedKeyUsage>() {
            Ok(uses) => uses.is_none_or(|(_, uses)| uses.0.contains(&ID_KP_SERVER_AUTH)),
            Err(_) => false,
        };
        let validity = &self.body().validity;
        if now.as_secs() < validity.not_before.to_unix_duration().as_secs() {
            Err(CertificateError::NotValidYet)
        } else if now.as_secs() > validity.not_after.to_unix_duration().as_secs() {
            Err(CertificateError::Expired)
        } else if !is_for_servers {
            Err(CertificateError::InvalidPurpose)
        } else if self.has::<NameConstraints>()
            || extensions.any(|it| it.critical && !understood.contains(&it.extn_id))
        {
            Err(CertificateError::UnhandledCriticalExtension)
        } else {
            Ok(())
        }
    }

    fn is_own_issuer(&self) -> bool {
        self.body().issuer == self.body().subject
    }

    /// Whether this certificate's key may be used in a server's handshake.
    fn may_serve(&self) -> bool {
        const NETSCAPE_TYPE: ObjectIdentifier =
            ObjectIdentifier::new_unwrap("2.16.840.1.113730.1.1");
        const SERVER: u8 = 0x40;
        let mut types =
            (self.body().extensions.iter().flatten()).filter(|it| it.extn_id == NETSCAPE_TYPE);
        let suits =
            |it: KeyUsage| it.digital_signature() || it.key_encipherment() || it.key_agreement();
        types.all(|it| matches!(it.extn_value.as_bytes(), [_, _, _, bits] if bits & SERVER != 0))
            && (self.body().get::<KeyUsage>())
                .is_ok_and(|uses| uses.is_none_or(|(_, it)| suits(it)))
    }

    /// Whether this certificate is an authority that may have `below` intermediates between it and
    /// a server.
    fn may_issue(&self, below: u8, is_root: bool) -> bool {
        let body = self.body();
        let is_authority = match body.get::<BasicConstraints>() {
            Ok(Some((_, it))) => it.ca && it.path_len_constraint.is_none_or(|most| below <= most),
            // A version 1 certificate has no extensions, so it cannot say that it is an authority.
            Ok(None) => is_root && body.version == Version::V1,
            Err(_) => false,
        };
        is_authority
            && (body.get::<KeyUsage>())
                .is_ok_and(|uses| uses.is_none_or(|(_, it)| it.key_cert_sign()))
    }

    fn has<T: AssociatedOid>(&self) -> bool {
        (self.body().extensions.iter().flatten()).any(|it| it.extn_id == T::OID)
    }

    fn body(&self) -> &TbsCertificate {
        &self.0.tbs_certificate
    }
}

/// Whether `identifier` matches `content`. rustls gives an algorithm identifier as the content of
/// its DER sequence, without the tag and length.
fn is_algorithm(identifier: &AlgorithmIdentifierOwned, content: &[u8]) -> bool {
    let bytes = identifier.to_der().unwrap_or_default();
    AnyRef::from_der(&bytes).is_ok_and(|sequence| sequence.value() == content)
}
