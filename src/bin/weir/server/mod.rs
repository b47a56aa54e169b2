//! The side that faces clients. It serves any service: the proxy, or the admin pages.

mod activity;
mod connection;
mod listener;
mod registry;
mod socket;

pub(crate) use self::{
    activity::{Activity, Busy},
    listener::{accept, bind},
    registry::Connections,
};
