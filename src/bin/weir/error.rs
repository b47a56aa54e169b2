//! The error that commands end with.

use std::{error::Error, iter};

pub(crate) type BoxError = Box<dyn Error + Send + Sync>;

/// `error`, its source, and so on.
pub(crate) fn causes<'a>(
    error: &'a (dyn Error + 'static),
) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    iter::successors(Some(error), |&error| error.source())
}
