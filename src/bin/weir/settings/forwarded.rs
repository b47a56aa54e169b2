//! The file's `forwarded_header`.

use http::{HeaderName, header::InvalidHeaderName};
use serde::Deserialize;

/// The header that names the client.
#[derive(Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct ForwardedHeader(pub(crate) HeaderName);

impl Default for ForwardedHeader {
    fn default() -> Self {
        Self(HeaderName::from_static("x-forwarded-for"))
    }
}

impl TryFrom<String> for ForwardedHeader {
    type Error = InvalidHeaderName;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        name.trim().parse().map(Self)
    }
}
