//! The error for an invalid set-up, or for a failed call to a store.

use std::fmt;

/// A value given at set-up was not usable, or a call to a store failed.
///
/// The message names the value and the fix, or the store's failure.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    message: String,
    is_outage: bool,
}

impl Error {
    pub(crate) fn new(message: impl Into<String>) -> Self {
        Self::of_store(message, false)
    }

    pub(crate) fn of_store(message: impl Into<String>, is_outage: bool) -> Self {
        Self {
            message: message.into(),
            is_outage,
        }
    }

    /// Whether the store is down, slow or failing over, so that the same call may work later.
    ///
    /// It is false for a mistake in set-up, which waiting does not fix: a bad value, an unknown
    /// rule, a wrong password, a certificate that is not trusted, or missing permissions.
    pub fn is_outage(&self) -> bool {
        self.is_outage
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

/// Shows a user's text in a message: quoted, escaped and cut to a readable length.
pub(crate) struct Quoted<'a>(pub(crate) &'a str);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.char_indices().nth(80) {
            Some((end, _)) => write!(f, "{:?}...", &self.0[..end]),
            None => write!(f, "{:?}", self.0),
        }
    }
}
