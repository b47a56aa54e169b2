//! The parts of a request and its response that a rule reads.

use http::HeaderName;

/// Something that one field of a rule reads.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Need {
    /// The rule's name.
    pub rule: String,
    /// The field, as the file names it.
    pub field: &'static str,
    /// What the field reads.
    pub input: Input,
}

/// A part of a request or response, other than the request's method and path.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[allow(clippy::exhaustive_enums, reason = "only the sidecar matches on it")]
pub enum Input {
    /// The client's address.
    Address,
    /// The host that was asked for.
    Host,
    /// A parameter of the query.
    Query(String),
    /// A cookie.
    Cookie(String),
    /// A parameter of the path.
    Param,
    /// A claim of a verified token.
    Claim(String),
    /// The user name in Basic authentication.
    User,
    /// Any other header of the request.
    Header(HeaderName),
    /// The response's status.
    Status,
    /// The response's headers.
    ResponseHeaders,
    /// The response's body or trailers.
    ResponseBody,
    /// When the response ends.
    End,
}
