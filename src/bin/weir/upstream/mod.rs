//! The side that faces the upstream: connections to it, and what is sent over them.

mod dial;
mod pool;
mod socket;
mod upload;

pub(crate) use self::{
    dial::{Dialer, Protocol},
    pool::{Delivery, Pool, Pooled},
    upload::Progress,
};
