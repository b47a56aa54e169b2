//! `admin_token`.

use base64::prelude::{BASE64_STANDARD, Engine};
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
    /// Whether `authorization` bears this token.
    pub(crate) fn is_in(&self, authorization: &HeaderValue) -> bool {
        after_scheme(authorization, b"Bearer ").is_some_and(|offered| self.is(offered))
    }

    /// Whether it is the password of Basic authentication, under any name.
    pub(crate) fn is_password_in(&self, authorization: &HeaderValue) -> bool {
        let pair =
            after_scheme(authorization, b"Basic ").and_then(|it| BASE64_STANDARD.decode(it).ok());
        pair.is_some_and(|pair| {
            pair.splitn(2, |&byte| byte == b':')
                .nth(1)
                .is_some_and(|it| self.is(it))
        })
    }

    /// Digests are compared, so the time taken tells neither how much of it was right nor how long it is.
    fn is(&self, offered: &[u8]) -> bool {
        Sha256::digest(offered)
            .ct_eq(&Sha256::digest(&self.0))
            .into()
    }

    pub(crate) fn authorization(&self) -> String {
        format!("Bearer {}", self.0)
    }
}

fn after_scheme<'a>(authorization: &'a HeaderValue, scheme: &[u8]) -> Option<&'a [u8]> {
    let (offered, rest) = authorization.as_bytes().split_at_checked(scheme.len())?;
    offered
        .eq_ignore_ascii_case(scheme)
        .then(|| rest.trim_ascii())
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
