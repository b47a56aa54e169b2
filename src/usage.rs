//! How much of a quota a key has used.

use std::time::Duration;

use crate::{Quota, store::Outcome};

/// Where a key stands with one quota, for a usage page. [`Handle::usage`](crate::Handle::usage)
/// returns one for each quota.
///
/// With the `serde` feature it serialises as:
///
/// ```json
/// { "quota": "10000 per month", "limit": 10000, "used": 151, "remaining": 9849, "reset_after_seconds": 86400.0 }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    quota: Quota,
    used: u64,
    remaining: u64,
    is_blocked: bool,
    pub(crate) banned_seconds: u32,
    reset_after: Duration,
}

impl Usage {
    pub(crate) fn new(quota: Quota, outcome: &Outcome) -> Self {
        Self {
            quota,
            used: outcome.spent,
            remaining: outcome.remaining,
            is_blocked: outcome.blocked,
            banned_seconds: 0,
            reset_after: match quota.window_end(outcome.now) {
                Some(end) if outcome.whole_at <= outcome.now => {
                    Duration::from_micros(end - outcome.now)
                }
                _ => outcome.decision().reset_after(),
            },
        }
    }

    /// Marks the usage as banned. Only a key's first counter holds its ban, so the outcomes of the
    /// others do not show it.
    pub(crate) fn under_ban(self, banned_seconds: u32) -> Self {
        Self {
            remaining: 0,
            is_blocked: true,
            banned_seconds,
            ..self
        }
    }

    /// The quota that these figures are for.
    pub fn quota(&self) -> Quota {
        self.quota
    }

    /// The most that can be spent at once: the burst of a bucket, or the count of a window.
    pub fn limit(&self) -> u64 {
        self.quota.capacity()
    }

    /// The tokens that count now. A cost that was known late can take this above the limit.
    pub fn used(&self) -> u64 {
        self.used
    }

    /// How many more tokens could be spent now. It is 0 while the key is blocked.
    pub fn remaining(&self) -> u64 {
        self.remaining
    }

    /// Whether the key is blocked, [by its rule](crate::Rule::block_for) or
    /// [by hand](crate::Handle::block), or paused at a provider's request.
    pub fn is_blocked(&self) -> bool {
        self.is_blocked
    }

    /// How long until the quota is fully restored. For a fixed or calendar window, that is the time
    /// until the window ends, even if nothing has been used.
    pub fn reset_after(&self) -> Duration {
        self.reset_after
    }
}

#[cfg(feature = "serde")]
impl serde::Serialize for Usage {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        use serde::ser::SerializeStruct;
        let mut fields = serializer.serialize_struct("Usage", 5)?;
        fields.serialize_field("quota", &self.quota.rate().to_string())?;
        fields.serialize_field("limit", &self.limit())?;
        fields.serialize_field("used", &self.used())?;
        fields.serialize_field("remaining", &self.remaining())?;
        fields.serialize_field("reset_after_seconds", &self.reset_after.as_secs_f64())?;
        fields.end()
    }
}
