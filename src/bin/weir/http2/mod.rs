//! Bodies and interim responses over HTTP/2, towards clients and towards the upstream alike.
//!
//! The sidecar uses `h2` without hyper around it, because hyper cannot send an interim response, or a
//! ping when asked, and does not give back the body of a request that a server turned away.

mod interim;
mod pump;
mod received;

pub(crate) use self::{
    interim::Responder,
    pump::{Broken, Pump},
    received::{Received, RequestBody},
};

/// What one stream may send before any of it is read. Each connection's window is far larger, so that a
/// stream that no one reads does not hold up the others.
pub(crate) const STREAM_WINDOW: u32 = 256 << 10;
