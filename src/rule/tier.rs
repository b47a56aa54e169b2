//! The quotas that one client is under.

use std::cmp::Reverse;

use smallvec::{SmallVec, smallvec};

use crate::{Error, Quota, store::SIBLINGS};

/// The quotas that a client is under, all at once. A single [`Quota`] converts into one.
///
/// When a client's tier changes, what it has spent stays spent.
#[derive(Debug, PartialEq, Eq)]
pub struct Tier {
    /// Longest period first, so that the order they were written in does not matter.
    pub(crate) quotas: SmallVec<[Quota; 4]>,
}

impl Tier {
    pub(crate) const MAX_QUOTAS: usize = SIBLINGS;

    /// A tier of several quotas, such as 100 a minute and 5 a second.
    ///
    /// # Errors
    ///
    /// If there are none or more than 8, if two have the same period, or if one has a count that is too
    /// large for its algorithm.
    pub fn new(quotas: impl IntoIterator<Item = Quota>) -> Result<Self, Error> {
        let Self { quotas } = Self::sorted(quotas);
        if !(1..=Self::MAX_QUOTAS).contains(&quotas.len()) {
            return Err(Error::new(format!(
                "there are {} quotas; give 1 to {}",
                quotas.len(),
                Self::MAX_QUOTAS
            )));
        }
        if quotas.iter().any(Quota::was_cut) {
            return Err(Error::new(Quota::NEEDS_A_WINDOW));
        }
        match quotas
            .windows(2)
            .find(|pair| pair[0].period == pair[1].period)
        {
            Some(pair) => Err(Error::new(format!(
                "{} and {} have the same period; keep one",
                pair[0].rate(),
                pair[1].rate()
            ))),
            None => Ok(Self { quotas }),
        }
    }

    pub(crate) fn sorted(quotas: impl IntoIterator<Item = Quota>) -> Self {
        let mut quotas: SmallVec<[Quota; 4]> = quotas.into_iter().collect();
        quotas.sort_by_key(|quota| Reverse(quota.period));
        Self { quotas }
    }

    /// A client's own cap, for a rule that [caps requests in flight](crate::Rule::in_flight).
    ///
    /// ```
    /// use tower_weir::{InFlight, Rule, Tier, TierTable, key};
    ///
    /// let plans = TierTable::new();
    /// plans.insert("token-of-acme", Tier::in_flight(50));
    /// let jobs = Rule::in_flight("jobs", InFlight::max(10), key::bearer_token()).tier_table(&plans);
    /// ```
    ///
    /// A rule with quotas ignores it, and a cap ignores a tier of quotas. Each logs a warning.
    pub fn in_flight(max: u32) -> Self {
        Quota::of_places(max).into()
    }

    /// A tier that is not limited or counted.
    pub fn unlimited() -> Self {
        Self {
            quotas: SmallVec::new(),
        }
    }
}

/// A closure clones a tier for each request, and `SmallVec` would do that quota by quota.
impl Clone for Tier {
    #[inline]
    fn clone(&self) -> Self {
        Self {
            quotas: SmallVec::from_slice(&self.quotas),
        }
    }
}

impl From<Quota> for Tier {
    #[inline]
    fn from(quota: Quota) -> Self {
        Self {
            quotas: smallvec![quota],
        }
    }
}
