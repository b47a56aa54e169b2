//! The `[jwt]` table.

use std::{
    fmt,
    path::{Path, PathBuf},
};

use http::{Uri, uri::PathAndQuery};
use serde::Deserialize;
use tower_weir::__sidecar::expand_env;

use super::{List, Origin};

#[derive(Clone, PartialEq, Deserialize)]
#[serde(try_from = "Written")]
pub(crate) struct JwtTable {
    pub(crate) jwks: KeysAt,
    pub(crate) issuer: String,
    pub(crate) audiences: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    jwks: String,
    issuer: String,
    audience: List,
}

/// Where the key set is.
#[derive(Clone, PartialEq)]
pub(crate) enum KeysAt {
    File(PathBuf),
    Address(Origin, PathAndQuery),
}

impl TryFrom<Written> for JwtTable {
    type Error = String;

    fn try_from(written: Written) -> Result<Self, String> {
        let filled = |field: &str, template: &String| match expand_env(template) {
            Ok(text) if text.trim().is_empty() => Err(format!("`{field}` in [jwt] is empty")),
            Ok(text) => Ok(text.trim().to_owned()),
            Err(error) => Err(format!("`{field}` in [jwt]: {error}")),
        };
        if written.audience.0.is_empty() {
            return Err(
                "`audience` in [jwt] is empty; name the `aud` of the tokens for this API"
                    .to_owned(),
            );
        }
        Ok(Self {
            jwks: KeysAt::parse(&filled("jwks", &written.jwks)?)?,
            issuer: filled("issuer", &written.issuer)?,
            audiences: (written.audience.0.iter().map(|it| filled("audience", it)))
                .collect::<Result<_, _>>()?,
        })
    }
}

impl KeysAt {
    fn parse(text: &str) -> Result<Self, &'static str> {
        const FORM: &str = "`jwks` in [jwt] is not valid; write https://HOST/PATH, with no user name, or the path of a file";
        if !text.contains("://") {
            return Ok(Self::File(text.into()));
        }
        let uri = text.parse::<Uri>().map_err(|_| FORM)?.into_parts();
        let (scheme, authority) = uri.scheme.zip(uri.authority).ok_or(FORM)?;
        let origin = Origin::of_url(&format!("{scheme}://{authority}")).map_err(|_| FORM)?;
        if !(origin.is_tls() || origin.is_local()) {
            return Err(
                "`jwks` in [jwt] is plain HTTP, so anyone on the way could add a key; use https://, or a loopback address",
            );
        }
        Ok(Self::Address(origin, uri.path_and_query.ok_or(FORM)?))
    }

    pub(super) fn locate(&mut self, config: &Path) {
        if let Self::File(path) = self {
            *path = super::file::beside(config, path);
        }
    }
}

/// Leaves out a URL's query, which may hold a secret.
impl fmt::Display for KeysAt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(f),
            Self::Address(origin, target) => write!(f, "{origin}{}", target.path()),
        }
    }
}
