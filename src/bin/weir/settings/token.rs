//! `admin_token`.

use http::HeaderValue;
use serde::Deserialize;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use tower_weir::__sidecar::expand_env;

const LEAST_LEN: usize = 16;

/// A secret. It has no `Debug` or `Display`, so it cannot reach a log.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Token(String);

impl Token {
    /// Whether `authorization` bears this token. Digests are compared, so the time taken tells neither
    /// how much of it was right nor how long it is.
    pub(crate) fn is_in(&self, authorization: &HeaderValue) -> bool {
        let (scheme, offered) = (authorization.as_bytes().split_at_checked(7)).unwrap_or_default();
        let (offered, own) = (
            Sha256::digest(offered.trim_ascii()),
            Sha256::digest(&self.0),
        );
        scheme.eq_ignore_ascii_case(b"Bearer ") && offered.ct_eq(&own).into()
    }

    pub(crate) fn authorization(&self) -> String {
        format!("Bearer {}", self.0)
    }
}

impl TryFrom<String> for Token {
    type Error = String;

    fn try_from(template: String) -> Result<Self, String> {
        let text = expand_env(&template).map_err(|error| format!("`admin_token`: {error}"))?;
        match text.trim() {
            token if token.len() < LEAST_LEN => Err(format!(
                "`admin_token` is too short; use {LEAST_LEN} characters or more, such as from `openssl rand -hex 16`"
            )),
            token if !token.bytes().all(|byte| byte.is_ascii_graphic()) => {
                Err("`admin_token` must go in a header; use ASCII with no spaces".to_owned())
            }
            token => Ok(Self(token.to_owned())),
        }
    }
}
