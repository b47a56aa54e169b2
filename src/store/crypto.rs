//! Which rustls crypto provider a store uses.

use std::sync::Arc;

use rustls::crypto::CryptoProvider;

/// The provider that the app has installed, or else aws-lc-rs.
#[cfg(any(feature = "postgres", feature = "redis-tls"))]
pub(super) fn provider() -> Result<Arc<CryptoProvider>, &'static str> {
    let built_in = || Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    Ok(CryptoProvider::get_default().map_or_else(built_in, Arc::clone))
}

/// The provider that the app has installed, or else the only one that is enabled in rustls.
#[cfg(not(any(feature = "postgres", feature = "redis-tls")))]
pub(super) fn provider() -> Result<Arc<CryptoProvider>, &'static str> {
    // Only rustls knows which providers are enabled, and it panics unless there is exactly one.
    #[allow(deprecated, reason = "later versions of rustls prefer a provider that is named")]
    let builder = std::panic::catch_unwind(rustls::ClientConfig::builder).map_err(|_| {
        "TLS needs a rustls crypto provider; call `CryptoProvider::install_default` before connecting"
    })?;
    Ok(builder.crypto_provider().clone())
}
