//! Requests to the upstream over HTTP/2.

mod call;
mod connection;
mod kept;
mod pool;

pub(super) use self::{call::Download, pool::Pool};
