//! The service behind the limiter, which passes requests on.

mod cors;
mod failure;
mod forward;
mod hop;
mod host;
mod rewrite;

pub(crate) use self::{
    cors::explain_refusals,
    forward::{Forward, Proxy},
};
