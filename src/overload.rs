//! The responses to overload.

use std::time::Duration;

use crate::{
    Error,
    time::{self, Micros},
};

/// How much a request matters when load is shed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Priority {
    /// Shed first. Leaves 50% of capacity in reserve by default.
    Low,
    /// Leaves 25% in reserve by default.
    #[default]
    Normal,
    /// Leaves 10% in reserve by default.
    High,
    /// Shed last. May use all capacity by default.
    Critical,
}

impl Priority {
    pub(crate) const ALL: [Self; 4] = [Self::Low, Self::Normal, Self::High, Self::Critical];

    #[cfg(any(feature = "config", feature = "metrics"))]
    pub(crate) const NAMED: [(&str, Self); 4] = [
        ("low", Self::Low),
        ("normal", Self::Normal),
        ("high", Self::High),
        ("critical", Self::Critical),
    ];
}

/// What happens to a request that does not fit now.
///
/// ```
/// use std::time::Duration;
/// use tower_weir::{Overload, Priority};
///
/// let reject = Overload::reject();
/// let delay = Overload::delay(Duration::from_secs(2));
/// let shed = Overload::shed().reserve(Priority::Low, 80)?;
/// let both = Overload::shed().max_wait(Duration::from_secs(2));
/// # Ok::<(), tower_weir::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Overload {
    pub(crate) max_wait: Micros,
    /// Percent of capacity that each priority leaves, when shedding.
    pub(crate) reserves: Option<[u8; 4]>,
    /// Never together with a wait or a reserve.
    pub(crate) is_soft: bool,
}

impl Overload {
    const DEFAULT_RESERVES: [u8; 4] = [50, 25, 10, 0];

    /// Answer 429 with `Retry-After`. This is the default.
    pub fn reject() -> Self {
        Self::default()
    }

    /// Hold the request until its slot, if that is within `max_wait`. Otherwise answer 429 at once.
    pub fn delay(max_wait: Duration) -> Self {
        Self::reject().max_wait(max_wait)
    }

    /// Keep part of the capacity from lower [priorities](Priority), and answer 503.
    ///
    /// On a bucket this wastes no long-run throughput. On a window, a reserve that higher
    /// priorities do not use stays unused.
    pub fn shed() -> Self {
        Self {
            reserves: Some(Self::DEFAULT_RESERVES),
            ..Self::default()
        }
    }

    /// A soft limit: count past the quota, and refuse nothing.
    ///
    /// [`Usage`](crate::Usage) shows the excess. The `X-RateLimit` headers describe a soft limit only if no
    /// other applies.
    /// Giving it a [`max_wait`](Self::max_wait) or a [`reserve`](Self::reserve) makes it a real limit again.
    pub fn allow() -> Self {
        Self {
            is_soft: true,
            ..Self::default()
        }
    }

    /// Lets requests wait before they are shed.
    ///
    /// A priority gives up the same share of `max_wait` as of capacity, so by default
    /// [`Priority::Low`] waits half as long as [`Priority::Critical`].
    #[must_use]
    pub fn max_wait(self, max_wait: Duration) -> Self {
        Self {
            max_wait: time::span(max_wait),
            is_soft: self.is_soft && max_wait.is_zero(),
            ..self
        }
    }

    /// Sheds `priority` when only `percent` of capacity would be left.
    ///
    /// A reserve is rounded down, and shrinks where needed so that any request passes an idle
    /// limiter.
    ///
    /// # Errors
    ///
    /// If `percent` is above 100.
    pub fn reserve(self, priority: Priority, percent: u8) -> Result<Self, Error> {
        if percent > 100 {
            return Err(Error::new(format!("a reserve is {percent}%; use 0 to 100")));
        }
        let mut reserves = self.reserves.unwrap_or(Self::DEFAULT_RESERVES);
        reserves[priority as usize] = percent;
        Ok(Self {
            reserves: Some(reserves),
            is_soft: false,
            ..self
        })
    }

    #[inline]
    pub(crate) fn sheds(&self) -> bool {
        self.reserves.is_some()
    }

    /// The tokens that `priority` must leave of `capacity`.
    #[inline]
    pub(crate) fn reserve_for(&self, priority: Priority, capacity: u64) -> u64 {
        self.reserves.map_or(0, |reserves| {
            capacity * u64::from(reserves[priority as usize]) / 100
        })
    }

    /// How long `priority` may wait. Under delay it is at least 1 µs: with 0, a leaky bucket allows
    /// bursts instead of spacing requests.
    #[inline]
    pub(crate) fn wait_for(&self, priority: Priority) -> Micros {
        match self.max_wait {
            0 => 0,
            most => (most - self.reserve_for(priority, most)).max(1),
        }
    }
}
