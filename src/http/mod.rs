//! Reading requests and writing responses. Nothing here keeps state or waits.

mod client_ip;
pub(crate) mod field;
mod forwarded;
pub(crate) mod headers;
pub mod key;
pub(crate) mod path;
pub(crate) mod rejection;
pub(crate) mod retry_after;
pub(crate) mod routes;

pub(crate) use self::client_ip::peer;
