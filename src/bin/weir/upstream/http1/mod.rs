//! Requests to the upstream over HTTP/1.1.

mod connection;
mod download;
mod pool;
mod send;

pub(super) use self::{download::Download, pool::Pool};
