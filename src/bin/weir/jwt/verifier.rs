//! Verifying a token, and extracting the claims that the rules read.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use jsonwebtoken::{Validation, crypto::aws_lc::DEFAULT_PROVIDER, errors::ErrorKind};
use serde_json::Value;
use sha2::{Digest as _, Sha256};
use tower_weir::__sidecar::{Claims, Input, Throttle};

use super::{
    cache::{Cache, Digest, Entry},
    key_set::KeySet,
    source::Keys,
};
use crate::{
    error::BoxError,
    settings::{JwtTable, KeysAt, Setup},
};

/// A token of more bytes than this is not verified, and has no claims.
const MAX_TOKEN: usize = 16 << 10;

/// How many seconds the issuer's clock may be ahead, when checking `nbf`. An expired token
/// gets no such leeway.
const SKEW: u64 = 30;

pub(crate) struct Verifier {
    table: JwtTable,
    /// The names of the claims that the rules read. No other claims are kept.
    names: Vec<Arc<str>>,
    keys: Arc<Keys>,
    cache: Cache,
    warning: Throttle,
}

/// Why a token has no claims.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Flaw {
    Malformed,
    UnknownKey,
    BadSignature,
    /// The token has expired, or is not valid yet.
    Expired,
    /// The signature is valid, but the token names another issuer or audience, or has no expiry.
    ForOthers,
}

impl Verifier {
    /// Returns `None` if no rule reads a claim. It reuses `previous`, or only its key set, as far as
    /// the settings are unchanged.
    ///
    /// A key set URL that is down at startup may come up later, so that is not an error. On a
    /// reload it is an error.
    pub(crate) async fn new(
        setup: &Setup,
        previous: Option<Arc<Self>>,
        is_reload: bool,
    ) -> Result<Option<Arc<Self>>, BoxError> {
        let name = |input: &Input| match input {
            Input::Claim(name) => Some(name.as_str().into()),
            _ => None,
        };
        let names: Vec<_> = BTreeSet::from_iter(setup.inputs.iter().filter_map(name))
            .into_iter()
            .collect();
        let Some(table) = setup.jwt.clone().filter(|_| !names.is_empty()) else {
            return Ok(None);
        };
        // `jsonwebtoken` would panic if the build had two crypto providers and neither was installed.
        let _ = DEFAULT_PROVIDER.install_default();
        let keys = match previous.filter(|it| it.keys.place == table.jwks) {
            Some(previous) => {
                previous.keys.doubt();
                if (&previous.table, &previous.names) == (&table, &names) {
                    return Ok(Some(previous));
                }
                previous.keys.clone()
            }
            None => match Keys::start(table.jwks.clone()).await {
                (keys, Ok(())) => keys,
                (keys, Err(error)) if !is_reload && matches!(table.jwks, KeysAt::Address(..)) => {
                    tracing::warn!(%error, "starting without a key set; until one comes, no token has claims");
                    keys
                }
                (_, Err(error)) => return Err(error),
            },
        };
        Ok(Some(Arc::new(Self {
            table,
            names,
            keys,
            cache: Cache::new(),
            warning: Throttle::new(Duration::from_secs(60)),
        })))
    }

    /// The token's claims, or `None` unless the token is valid now.
    pub(super) fn claims(&self, mut token: &[u8]) -> Option<Claims> {
        if token.len() > MAX_TOKEN {
            return None;
        }
        // Some libraries accept a padded signature. Strip the padding, so that a client cannot add it
        // to hide its claims from the rules.
        while let [rest @ .., b'='] = token {
            token = rest;
        }
        let (digest, keys) = (Sha256::digest(token).into(), self.keys.set.load());
        let remembered = self.cache.find(&digest).filter(|it| keys.holds(&it.signer));
        let entry = remembered.or_else(|| self.learn(token, digest, &keys))?;
        let now = SystemTime::now().duration_since(UNIX_EPOCH).ok()?;
        (now.as_secs_f64() < entry.expires_at).then_some(entry.claims)
    }

    #[cold]
    fn learn(&self, token: &[u8], digest: Digest, keys: &KeySet) -> Option<Entry> {
        let result = self.verify(token, digest, keys);
        let outcome = match &result {
            Ok(_) => "valid",
            Err(Flaw::Malformed) => "malformed",
            Err(Flaw::UnknownKey) => "unknown_key",
            Err(Flaw::BadSignature) => "bad_signature",
            Err(Flaw::Expired) => "expired",
            Err(Flaw::ForOthers) => "wrong_claims",
        };
        metrics::counter!("weir_jwt_checks_total", "outcome" => outcome).increment(1);
        if matches!(result, Err(Flaw::ForOthers)) && self.warning.is_due() {
            tracing::warn!(
                "A token is signed by a trusted key, but has no expiry, or another `issuer` or `audience` than [jwt] names. It gets no claims."
            );
        }
        result
            .ok()
            .inspect(|entry| self.cache.insert(entry.clone()))
    }

    fn verify(&self, token: &[u8], digest: Digest, keys: &KeySet) -> Result<Entry, Flaw> {
        let header = jsonwebtoken::decode_header(token).map_err(|_| Flaw::Malformed)?;
        let mut flaw = Flaw::UnknownKey;
        for key in keys.candidates(&header) {
            let mut validation = Validation::new(key.algorithm);
            validation.set_issuer(&[&self.table.issuer]);
            validation.set_audience(&self.table.audiences);
            // `jsonwebtoken` would otherwise check these claims only if they are present.
            validation.set_required_spec_claims(&["aud", "exp", "iss"]);
            (validation.validate_nbf, validation.leeway) = (true, SKEW);
            match jsonwebtoken::decode::<Value>(token, &key.key, &validation) {
                Ok(decoded) => {
                    return Ok(Entry {
                        token: digest,
                        signer: key.digest,
                        expires_at: decoded.claims["exp"].as_f64().ok_or(Flaw::ForOthers)?,
                        claims: Claims::new(&decoded.claims, &self.names),
                    });
                }
                Err(error) => flaw = flaw.max(Flaw::of(error.kind())),
            }
        }
        if flaw <= Flaw::BadSignature && !header.kid.is_some_and(|id| keys.names(&id)) {
            self.keys.doubt();
        }
        Err(flaw)
    }
}

impl Flaw {
    fn of(error: &ErrorKind) -> Self {
        match error {
            ErrorKind::ExpiredSignature | ErrorKind::ImmatureSignature => Self::Expired,
            ErrorKind::InvalidIssuer
            | ErrorKind::InvalidAudience
            | ErrorKind::InvalidClaimFormat(_)
            | ErrorKind::MissingRequiredClaim(_) => Self::ForOthers,
            _ => Self::BadSignature,
        }
    }
}
