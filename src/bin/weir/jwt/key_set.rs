//! A JSON Web Key Set.

use jsonwebtoken::{Algorithm, DecodingKey, Header, jwk::Jwk};
use serde::Deserialize;
use serde_json::Value;
use sha2::{Digest, Sha256};

const MAX_KEYS: usize = 256;

/// The most keys that a token is checked against, when the token or the keys have no `kid`.
const MAX_TRIES: usize = 4;

#[derive(Default)]
pub(crate) struct KeySet(Vec<PublicKey>);

pub(super) struct PublicKey {
    id: Option<String>,
    /// The algorithm always comes from the key, and never from a token.
    pub(super) algorithm: Algorithm,
    pub(super) key: DecodingKey,
    /// Identifies this key, even if another key has the same `kid`.
    pub(super) digest: [u8; 32],
}

/// Whether other people can read a key set. A symmetric key in a public set would let anyone sign tokens.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Exposure {
    Public,
    Private,
}

impl KeySet {
    /// Skips the keys that cannot verify a signature. No error message quotes `text`.
    pub(super) fn parse(text: &str, exposure: Exposure) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Written {
            keys: Vec<Value>,
        }
        let Written { keys } = serde_json::from_str(text)
            .map_err(|_| r#"it is not a key set, which is JSON such as {"keys": [...]}"#)?;
        let keys: Vec<_> = keys
            .iter()
            .filter_map(|it| PublicKey::parse(it, exposure))
            .collect();
        match keys.len() {
            ..=MAX_KEYS => Ok(Self(keys)),
            _ => Err(format!("it has more than {MAX_KEYS} keys")),
        }
    }

    /// The number of usable keys, or an error message if there are none.
    pub(crate) fn usable(&self) -> Result<usize, &'static str> {
        match self.len() {
            0 => Err("it has no RSA, P-256, P-384 or Ed25519 key for signatures"),
            count => Ok(count),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    /// The keys that could have signed a token with `header`.
    pub(super) fn candidates(&self, header: &Header) -> impl Iterator<Item = &PublicKey> {
        let is_named =
            |key: &PublicKey| key.id.is_none() || header.kid.is_none() || key.id == header.kid;
        (self
            .0
            .iter()
            .filter(move |key| key.algorithm == header.alg && is_named(key)))
        .take(MAX_TRIES)
    }

    pub(super) fn names(&self, id: &str) -> bool {
        self.0.iter().any(|key| key.id.as_deref() == Some(id))
    }

    pub(super) fn holds(&self, digest: &[u8; 32]) -> bool {
        self.0.iter().any(|key| key.digest == *digest)
    }
}

impl PublicKey {
    fn parse(written: &Value, exposure: Exposure) -> Option<Self> {
        use Algorithm::*;
        let field = |name: &str| written[name].as_str();
        let suited: &[Algorithm] = match (field("kty")?, field("crv")) {
            ("RSA", _) => &[RS256, RS384, RS512, PS256, PS384, PS512],
            ("EC", Some("P-256")) => &[ES256],
            ("EC", Some("P-384")) => &[ES384],
            ("OKP", Some("Ed25519")) => &[EdDSA],
            ("oct", _) if exposure == Exposure::Private => &[HS256, HS384, HS512],
            _ => return None,
        };
        let algorithm = field("alg").map_or(Some(suited[0]), |name| name.parse().ok())?;
        let may_verify =
            (written["key_ops"].as_array()).is_none_or(|it| it.iter().any(|it| it == "verify"));
        if !(suited.contains(&algorithm) && may_verify && field("use").is_none_or(|it| it == "sig"))
        {
            return None;
        }
        Some(Self {
            id: field("kid").map(str::to_owned),
            algorithm,
            key: DecodingKey::from_jwk(&Jwk::deserialize(written).ok()?).ok()?,
            digest: Sha256::digest(written.to_string()).into(),
        })
    }
}
