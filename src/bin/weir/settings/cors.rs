//! `cors_origins`.

use std::fmt;

use http::{HeaderValue, Uri};
use serde::{Deserialize, Deserializer, de};

use super::List;

/// Whose pages may read the sidecar's own responses in a browser.
#[derive(Clone, PartialEq)]
pub(crate) enum CorsOrigins {
    Any,
    /// As browsers write them in `Origin`. Never empty.
    Listed(Vec<HeaderValue>),
}

impl CorsOrigins {
    fn parse(texts: &[String]) -> Result<Self, String> {
        match texts {
            [] => Err("the list is empty; remove it, or name an origin".to_owned()),
            [only] if only.trim() == "*" => Ok(Self::Any),
            _ => {
                let each =
                    |text: &String| origin(text.trim()).map_err(|why| format!("{text:?} {why}"));
                texts
                    .iter()
                    .map(each)
                    .collect::<Result<_, _>>()
                    .map(Self::Listed)
            }
        }
    }
}

fn origin(text: &str) -> Result<HeaderValue, &'static str> {
    const FORM: &str =
        "is not an origin; write a scheme and a host, such as \"https://app.example\"";
    if text.contains('*') {
        return Err("has a wildcard; list each origin, or write just \"*\" for all");
    }
    let uri: Uri = text.to_ascii_lowercase().parse().map_err(|_| FORM)?;
    let (scheme, authority) = uri.scheme_str().zip(uri.authority()).ok_or(FORM)?;
    if uri.path_and_query().is_some_and(|path| path != "/") {
        return Err("has a path; remove it, as an origin is only a scheme, a host and a port");
    }
    let host = authority.host();
    // Browsers leave out the scheme's usual port.
    let origin = match (scheme, authority.port_u16()) {
        _ if host.is_empty() || authority.as_str().contains('@') => return Err(FORM),
        (_, None) if authority.as_str() != host => return Err("has a bad port; use 1 to 65535"),
        (_, None) | ("http", Some(80)) | ("https", Some(443)) => format!("{scheme}://{host}"),
        (_, Some(port)) => format!("{scheme}://{host}:{port}"),
    };
    origin.try_into().map_err(|_| FORM)
}

impl<'de> Deserialize<'de> for CorsOrigins {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let origins = List::deserialize(deserializer)
            .map_err(|_| "write an origin in quotes, or a list of them".to_owned())
            .and_then(|List(texts)| Self::parse(&texts));
        origins.map_err(|why| de::Error::custom(format!("`cors_origins`: {why}")))
    }
}

impl fmt::Display for CorsOrigins {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self::Listed(origins) = self else {
            return f.write_str("any origin");
        };
        let texts: Vec<_> = origins.iter().filter_map(|it| it.to_str().ok()).collect();
        f.write_str(&texts.join(" and "))
    }
}
