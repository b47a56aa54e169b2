//! Reading requests and writing responses. Nothing here counts or waits.

mod client_ip;
#[cfg(feature = "body-cost")]
pub(crate) mod cost;
pub(crate) mod field;
pub(crate) mod filter;
mod forwarded;
pub(crate) mod headers;
pub(crate) mod host;
mod ietf;
pub mod key;
pub(crate) mod missing_key;
pub(crate) mod not_served;
pub(crate) mod param;
pub(crate) mod path;
pub(crate) mod rejection;
pub(crate) mod retry_after;
mod route_tree;
pub(crate) mod routes;
pub(crate) mod style;
pub(crate) mod values;

use http::{
    Method,
    header::{ACCESS_CONTROL_REQUEST_METHOD, ORIGIN},
    request::Parts,
};

pub(crate) use self::client_ip::peer;

/// Whether this is a CORS preflight. A browser sends it without the credentials of the request that
/// follows.
pub(crate) fn is_preflight(request: &Parts) -> bool {
    request.method == Method::OPTIONS
        && request.headers.contains_key(ORIGIN)
        && request.headers.contains_key(ACCESS_CONTROL_REQUEST_METHOD)
}
