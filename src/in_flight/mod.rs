//! Caps on requests in flight, and the counting for caps that are local to the process.

mod adaptive;
mod line;
mod occupancy;
mod permit;

use std::{fmt, ops::RangeInclusive, sync::Arc};

pub(crate) use self::{
    occupancy::{CapClaim, Occupancy},
    permit::Permit,
};

/// A cap on requests in flight, for [`Rule::in_flight`](crate::Rule::in_flight).
///
/// A request counts until its response body ends or is dropped. The count is local to the process,
/// whatever the store, unless the cap is [`shared`](Self::shared).
///
/// ```
/// use tower_weir::{InFlight, Overload, RateLimitLayer, Rule, key};
///
/// let layer = RateLimitLayer::from_rules([
///     Rule::in_flight("per-client", InFlight::max(8), key::client_ip()),
///     Rule::in_flight("capacity", InFlight::adaptive(10..=1_000), key::global())
///         .overload(Overload::shed()),
/// ])?;
/// # Ok::<(), tower_weir::Error>(())
/// ```
#[derive(Clone)]
pub struct InFlight {
    pub(crate) range: RangeInclusive<u32>,
    pub(crate) is_shared: bool,
    signal: Option<Arc<dyn Fn() -> f64 + Send + Sync>>,
}

impl InFlight {
    /// A fixed cap of `max` requests at once.
    pub fn max(max: u32) -> Self {
        Self::adaptive(max..=max)
    }

    /// A cap within `range` that adapts to latency, which is measured up to the response's head.
    ///
    /// It aims for one and a half times the latency that requests have when nothing queues. It
    /// measures that baseline now and then, by briefly halving the cap for all but critical
    /// requests. The cap starts near the bottom of the range. Use it with
    /// [`key::global`](crate::key::global), on routes of similar cost.
    pub fn adaptive(range: RangeInclusive<u32>) -> Self {
        Self {
            range,
            is_shared: false,
            signal: None,
        }
    }

    /// A cap within `range` that keeps `load` near 1.
    ///
    /// `load` is the app's measure divided by its target, such as CPU use over 0.8. It is called at
    /// most ten times a second, on a request's task, so it should only read a value.
    pub fn following(
        range: RangeInclusive<u32>,
        load: impl Fn() -> f64 + Send + Sync + 'static,
    ) -> Self {
        Self {
            signal: Some(Arc::new(load)),
            ..Self::adaptive(range)
        }
    }

    /// Makes all servers share one cap, which is counted in the layer's
    /// [store](crate::RateLimitLayer::store).
    ///
    /// ```
    /// use tower_weir::{InFlight, Rule, key};
    ///
    /// let jobs = Rule::in_flight("jobs", InFlight::max(10).shared(), key::bearer_token());
    /// ```
    ///
    /// A request takes its place in the same call as its quotas, and a task on the request's tokio
    /// runtime renews the place every 4 seconds. If the server dies, the place is free again within
    /// 15 seconds. While the store fails, the [failure policy](crate::OnFailure) applies.
    ///
    /// Each call to the store reads all of a key's places, so this suits caps of up to about 1,000.
    /// A shared cap cannot adapt, or be [shared fairly](crate::Rule::fair_by) among tenants.
    #[must_use]
    pub fn shared(self) -> Self {
        Self {
            is_shared: true,
            ..self
        }
    }

    pub(crate) fn is_fixed(&self) -> bool {
        self.range.start() >= self.range.end()
    }
}

impl fmt::Debug for InFlight {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("InFlight")
            .field("range", &self.range)
            .field("is_shared", &self.is_shared)
            .finish_non_exhaustive()
    }
}
