//! Everything that needs no server but the test's own.

#[path = "../support/mod.rs"]
mod support;

mod algorithms;
mod algorithms_at_random;
mod blocks;
mod client_address;
mod common;
mod delay;
mod failure_policy;
mod fairness;
mod grpc;
mod handle;
mod handlers;
mod headers;
mod in_flight;
mod keys;
mod late_costs;
mod matching;
mod memory;
mod outages;
mod outbound;
mod own_store;
mod parsers;
mod queues;
mod quota_changes;
mod receipts;
mod refunds;
mod refusals;
mod reports;
mod rules;
mod several_limits;
mod shadow;
mod shared_caps;
mod shed;
mod soft_limits;
mod threads;
mod tiers;
mod tower_services;
mod traffic;
mod usage;
mod warnings;
