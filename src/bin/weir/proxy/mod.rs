//! The service behind the limiter, which passes requests on.

mod cors;
mod forward;
mod hop;
mod rewrite;

pub(crate) use self::forward::{Forward, Proxy};
