//! The programs in `examples/`, run as a user would run them.

#[path = "../support/mod.rs"]
mod support;

#[cfg(all(feature = "redis", feature = "sqlite"))]
mod recipes;
mod self_contained;
