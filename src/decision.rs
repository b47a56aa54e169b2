//! What a limiter answers.

use std::{cmp::Reverse, fmt, time::Duration};

use crate::time::{Micros, NEVER, SECOND};

/// What a limiter answered, and where the key stands.
///
/// With several quotas, the figures are those of the one nearest to refusal.
///
/// With the `serde` feature it serialises as its methods read, with times in seconds: `allowed`, `limit`,
/// `remaining`, `retry_after_seconds`, `reset_after_seconds` and `delay_seconds`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Decision {
    /// 0 if allowed, [`NEVER`] if it cannot succeed.
    pub(crate) retry_after: Micros,
    pub(crate) reset_after: Micros,
    pub(crate) delay: Micros,
    pub(crate) limit: u64,
    pub(crate) remaining: u64,
}

impl Decision {
    /// Whether the request may go, after [`delay`](Self::delay).
    #[inline]
    pub fn is_allowed(&self) -> bool {
        self.retry_after == 0
    }

    /// The most that can pass at once: the burst of a bucket, or the count of a window.
    #[inline]
    pub fn limit(&self) -> u64 {
        self.limit
    }

    /// How many more tokens could be spent now.
    #[inline]
    pub fn remaining(&self) -> u64 {
        self.remaining
    }

    /// How long until the same call succeeds, if nothing else spends first.
    ///
    /// `None` if the request is allowed, or if it can never succeed.
    #[inline]
    pub fn retry_after(&self) -> Option<Duration> {
        (!matches!(self.retry_after, 0 | NEVER)).then(|| Duration::from_micros(self.retry_after))
    }

    /// How long until the quota is whole again.
    #[inline]
    pub fn reset_after(&self) -> Duration {
        Duration::from_micros(self.reset_after)
    }

    /// How long until the booked slot. Zero unless the request was allowed to wait.
    #[inline]
    pub fn delay(&self) -> Duration {
        Duration::from_micros(self.delay)
    }

    /// A refusal that no quota made, and that has no known end.
    pub(crate) const TRY_SOON: Self = Self {
        retry_after: SECOND,
        reset_after: 0,
        delay: 0,
        limit: 0,
        remaining: 0,
    };

    /// Greater means nearer to refusal; among refusals, the longer wait.
    #[inline]
    pub(crate) fn tightness(&self) -> impl Ord + use<> {
        (self.retry_after, Reverse(self.remaining), self.reset_after)
    }
}

impl fmt::Debug for Decision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Decision")
            .field("is_allowed", &self.is_allowed())
            .field("limit", &self.limit())
            .field("remaining", &self.remaining())
            .field("retry_after", &self.retry_after())
            .field("reset_after", &self.reset_after())
            .field("delay", &self.delay())
            .finish()
    }
}

#[cfg(feature = "serde")]
impl serde::Serialize for Decision {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        use serde::ser::SerializeStruct;
        let mut fields = serializer.serialize_struct("Decision", 6)?;
        let retry_after = self.retry_after().map(|wait| wait.as_secs_f64());
        fields.serialize_field("allowed", &self.is_allowed())?;
        fields.serialize_field("limit", &self.limit())?;
        fields.serialize_field("remaining", &self.remaining())?;
        fields.serialize_field("retry_after_seconds", &retry_after)?;
        fields.serialize_field("reset_after_seconds", &self.reset_after().as_secs_f64())?;
        fields.serialize_field("delay_seconds", &self.delay().as_secs_f64())?;
        fields.end()
    }
}
