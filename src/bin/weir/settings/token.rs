//! `admin_token`.

use base64::prelude::{BASE64_STANDARD, Engine};
use http::HeaderValue;
use serde::Deserialize;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use tower_weir::__sidecar::{bearer, expand_env};

const LEAST_LEN: usize = 16;

/// A secret. It has no `Debug` or `Display`, so it cannot reach a log.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Token(String);

impl Token {
    /// Whether `authorization` has this token as its bearer token.
    pub(crate) fn is_in(&self, authorization: &HeaderValue) -> bool {
        bearer(authorization).is_some_and(|offered| self.is(offered))
    }

    /// Whether `authorization` has this token as its Basic password, with any user name.
    pub(crate) fn is_password_in(&self, authorization: &HeaderValue) -> bool {
        basic_pair(authorization).is_some_and(|pair| {
            pair.splitn(2, |&byte| byte == b':')
                .nth(1)
                .is_some_and(|it| self.is(it))
        })
    }

    /// Compares digests, so that the timing reveals neither how much of `offered` was right nor
    /// the token's length.
    fn is(&self, offered: &[u8]) -> bool {
        Sha256::digest(offered)
            .ct_eq(&Sha256::digest(&self.0))
            .into()
    }

    pub(crate) fn authorization(&self) -> String {
        format!("Bearer {}", self.0)
    }
}

/// The `name:password` of Basic authentication.
fn basic_pair(authorization: &HeaderValue) -> Option<Vec<u8>> {
    let (scheme, encoded) = authorization.as_bytes().split_at_checked("Basic ".len())?;
    if !scheme.eq_ignore_ascii_case(b"Basic ") {
        return None;
    }
    BASE64_STANDARD.decode(encoded.trim_ascii()).ok()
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
