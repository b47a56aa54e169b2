//! The error that commands end with.

pub(crate) type BoxError = Box<dyn std::error::Error + Send + Sync>;
