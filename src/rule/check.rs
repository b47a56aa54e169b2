//! What makes a rule wrong, beyond what its builder can tell.

use super::{Rule, Tier};
use crate::{Error, error::Quoted};

pub(crate) fn check_name(name: &str) -> Result<(), Error> {
    if !(1..=64).contains(&name.len()) || !name.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
        return Err(Error::new(
            "a name goes in headers; use 1 to 64 printable ASCII characters",
        ));
    }
    Ok(())
}

impl<R> Rule<R> {
    pub(super) fn check(&self) -> Result<(), Error> {
        let (options, overload) = (&self.options, self.choices.overload.unwrap_or_default());
        check_name(&options.name)?;
        if overload.sheds() && options.block > 0 {
            return Err(Error::new(
                "shedding would block higher priorities too; put the block in a second rule",
            ));
        }
        let Some(cap) = &options.in_flight else {
            return Tier::new(options.quotas.iter().copied()).map(drop);
        };
        if cap.range.is_empty() {
            return Err(Error::new(format!(
                "the range {:?} is empty; put the lower bound first",
                cap.range
            )));
        }
        let needs_quota = !options.quotas.is_empty()
            || self.is_tiered()
            || options.reads_response()
            || overload.max_wait.max(options.block) > 0;
        if needs_quota {
            return Err(Error::new(
                "a cap on requests in flight has no quotas, tiers, waits, blocks or adjustments; put those in a second rule",
            ));
        }
        Ok(())
    }

    pub(super) fn blame(&self, error: &Error) -> Error {
        Error::new(format!("rule {}: {error}", Quoted(&self.options.name)))
    }
}

/// The error for a name that a handle or a receipt was given.
pub(crate) fn unknown(rule: &str) -> Error {
    Error::new(format!(
        "no rule with quotas is named {}; the rule of `RateLimitLayer::new` is \"default\"",
        Quoted(rule)
    ))
}
