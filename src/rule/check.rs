//! What makes a rule wrong, beyond what its builder can tell.

use super::{Rule, Tier};
use crate::{Error, Quota, error::Quoted, fair::QuotaShares};

pub(crate) fn check_name(name: &str) -> Result<(), Error> {
    if !(1..=64).contains(&name.len()) || !name.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
        return Err(Error::new(
            "a name goes in headers; use 1 to 64 printable ASCII characters",
        ));
    }
    Ok(())
}

/// Whether tenants can have fair shares of `quota`, under a rule that `delays` or does not.
pub(crate) fn check_fair_quota(quota: &Quota, delays: bool) -> Result<(), Error> {
    if !QuotaShares::suit(quota) {
        return Err(Error::new(format!(
            "{quota} cannot be shared fairly, as what it keeps for an absent tenant is lost; use a token bucket, GCRA or a leaky bucket"
        )));
    }
    if quota.capacity() == 1 && !delays {
        return Err(Error::new(format!(
            "{quota} has no token to keep for another tenant; raise the burst, or let this rule delay"
        )));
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
        let refuses = options.block > 0 || options.max_pause > 0 || options.is_fair;
        if overload.is_soft && (refuses || options.in_flight.is_some()) {
            return Err(Error::new(
                "a soft limit refuses nothing, so it cannot be a cap, block, pause or be shared fairly; to try one of those out, use shadow mode",
            ));
        }
        self.check_fairness()?;
        #[cfg(feature = "body-cost")]
        (options.sources.as_deref()).map_or(Ok(()), crate::http::cost::Sources::check)?;
        let Some(cap) = &options.in_flight else {
            return Tier::new(options.quotas.iter().copied()).map(drop);
        };
        if cap.range.is_empty() {
            return Err(Error::new(format!(
                "the range {:?} is empty; put the lower bound first",
                cap.range
            )));
        }
        let why = if !options.quotas.is_empty() || options.reads_response() || options.block > 0 {
            "a cap on requests in flight has no quotas, blocks or adjustments; put those in a second rule"
        } else if !cap.is_fixed() && cap.is_shared {
            "a shared cap cannot adapt, as each server sees only its own latency; use `InFlight::max`, and put an adaptive cap in a second rule"
        } else if !cap.is_fixed() && self.is_tiered() {
            "a cap that adapts has one size for all clients, so it has no tiers; put those in a second rule"
        } else if cap.is_shared && options.is_fair {
            "a shared cap cannot be divided fairly, as the store does not know whose places it holds; give each tenant a cap in a second rule"
        } else {
            return Ok(());
        };
        Err(Error::new(why))
    }

    fn check_fairness(&self) -> Result<(), Error> {
        let options = &self.options;
        if !options.is_fair {
            return match self.weight {
                Some(_) => Err(Error::new(
                    "a weight is for fair shares; call `fair_by` too",
                )),
                None => Ok(()),
            };
        }
        if options.block > 0 {
            return Err(Error::new(
                "one tenant's refusal would block them all; put the block in a rule keyed by tenant",
            ));
        }
        let delays = (self.choices.overload).is_some_and(|overload| overload.max_wait > 0);
        (options.quotas.iter()).try_for_each(|quota| check_fair_quota(quota, delays))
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
