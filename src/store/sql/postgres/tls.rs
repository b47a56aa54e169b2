//! TLS to Postgres, by libpq's options.

use std::{
    env,
    path::{Path, PathBuf},
    sync::Arc,
};

use rustls::{
    ClientConfig,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    sign::{CertifiedKey, SingleCertAndKey},
};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{options::Options, verifier::Verifier};
use crate::store::crypto;

pub(super) struct Tls {
    pub(super) encryption: Encryption,
    trust: Trust,
    /// The files of the client's certificate and of its key.
    identity: Option<(PathBuf, PathBuf)>,
    sends_name: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Encryption {
    Never,
    IfPossible,
    Always,
}

/// Which server certificates are trusted.
enum Trust {
    /// Any certificate, as in `psql` under `prefer` and `require`, which encrypt but do not check
    /// the server. Most packages of Postgres start with a certificate that no authority has signed.
    Anyone,
    /// The system's roots. Anyone can get a certificate from those, so the host's name is always checked.
    System,
    File {
        path: PathBuf,
        checks_name: bool,
    },
}

impl Tls {
    pub(super) fn new(options: &Options) -> Result<Self, String> {
        let file = |option: &str, usual: &str| {
            let in_home = || Some(env::home_dir()?.join(".postgresql").join(usual));
            let given = options.text(option)?.map(PathBuf::from);
            Ok::<_, String>(given.or_else(|| in_home().filter(|path| path.exists())))
        };
        let (encryption, verifies, checks_name) = match options.text("sslmode")? {
            Some("disable") => (Encryption::Never, false, false),
            Some("allow" | "prefer") | None => (Encryption::IfPossible, false, false),
            Some("require") => (Encryption::Always, false, false),
            Some("verify-ca") => (Encryption::Always, true, false),
            Some("verify-full") => (Encryption::Always, true, true),
            _ => Err("set sslmode to disable, prefer, require, verify-ca or verify-full")?,
        };
        let trust = match file("sslrootcert", "root.crt")? {
            Some(path) if path == Path::new("system") => Trust::System,
            Some(path) => Trust::File { path, checks_name },
            None if verifies => Trust::System,
            None => Trust::Anyone,
        };
        // As in libpq 16: whoever asks for the system's roots wants the server checked.
        let encryption = match (encryption, &trust) {
            (Encryption::IfPossible, Trust::System) => Encryption::Always,
            _ => encryption,
        };
        let identity = match (
            file("sslcert", "postgresql.crt")?,
            file("sslkey", "postgresql.key")?,
        ) {
            (Some(_), None) if encryption != Encryption::Never => {
                Err("the client's certificate has no key; set sslkey")?
            }
            (certificate, key) => certificate.zip(key),
        };
        let tls = Self {
            encryption,
            trust,
            identity,
            sends_name: options.text("sslsni")? != Some("0"),
        };
        // Build a connector now, so that a missing file is reported at set-up.
        if encryption != Encryption::Never
            && !matches!((&tls.trust, &tls.identity), (Trust::Anyone, None))
        {
            tls.connector()?;
        }
        Ok(tls)
    }

    /// Whether there are roots to check the server by.
    pub(super) fn checks(&self) -> bool {
        !matches!(self.trust, Trust::Anyone)
    }

    /// The files are read for each connection, so that certificates can be renewed.
    pub(super) fn connector(&self) -> Result<MakeRustlsConnect, String> {
        let provider = crypto::provider()?;
        let algorithms = provider.signature_verification_algorithms;
        let verifier = match &self.trust {
            Trust::Anyone => Verifier::of_anyone(algorithms),
            Trust::System => {
                Verifier::public(rustls_native_certs::load_native_certs().certs, algorithms)?
            }
            Trust::File { path, checks_name } => {
                Verifier::private(certificates("sslrootcert", path)?, *checks_name, algorithms)?
            }
        };
        let builder = ClientConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match &self.identity {
            Some((chain, key)) => {
                builder.with_client_cert_resolver(identity(chain, key, &provider)?)
            }
            None => builder.with_no_client_auth(),
        };
        // `sslnegotiation=direct` requires ALPN.
        config.alpn_protocols = vec![b"postgresql".to_vec()];
        config.enable_sni = self.sends_name;
        Ok(MakeRustlsConnect::new(config))
    }
}

fn certificates(option: &str, path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let read = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    match read {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        Ok(_) => Err(format!(
            "{option}, {}, has no PEM certificate",
            path.display()
        )),
        Err(error) => Err(format!("cannot read {option}, {}: {error}", path.display())),
    }
}

/// Loads the client's certificate and key. rustls's usual method would parse the certificate, and
/// refuse one of version 1.
fn identity(
    chain: &Path,
    key: &Path,
    provider: &CryptoProvider,
) -> Result<Arc<SingleCertAndKey>, String> {
    let unusable = |why: &dyn std::fmt::Display| {
        format!(
            "cannot read sslkey, {}: {why}; it must be PEM, with no passphrase",
            key.display()
        )
    };
    let key = PrivateKeyDer::from_pem_file(key).map_err(|error| unusable(&error))?;
    let key = (provider.key_provider.load_private_key(key)).map_err(|error| unusable(&error))?;
    Ok(Arc::new(
        CertifiedKey::new(certificates("sslcert", chain)?, key).into(),
    ))
}
