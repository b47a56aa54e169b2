//! Everything that needs no server but the test's own.

#[path = "../support/mod.rs"]
mod support;

mod amendments;
mod billing;
mod blocks;
mod client_address;
mod concurrency;
mod counting;
mod delay;
mod failure;
mod fairness;
mod grpc;
mod in_flight;
mod keys;
mod lasting;
mod late_costs;
mod matching;
mod memory;
mod model;
mod outages;
mod outbound;
mod parsers;
mod queues;
mod reports;
mod responses;
mod rules;
mod shared_caps;
mod shed;
mod together;
mod tower_services;
mod warnings;
