//! Envoy's rate limit service.

mod decide;
mod grpc;
mod json;
mod messages;
mod plan;

pub(crate) use self::{decide::Decider, grpc::Grpc, json::Json};
