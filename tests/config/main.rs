//! The configuration file.

#[path = "../support/mod.rs"]
mod support;

mod caps;
mod common;
mod conditions;
mod descriptions;
mod errors;
mod keys;
mod plans;
mod reading;
mod rules;
