//! What keeps overlapping refunds from making tokens in a bucket.
//!
//! Think of a bucket as a queue of charges that drains from the front. A refund returns the part of
//! its charge that has not drained, which the time at which the charge reaches the front tells. But
//! each refund moves the charges behind it forward, so they drain sooner than they were told. A
//! bucket's mark counts how far they have moved.

use crate::time::Micros;

/// Marks are 1 to this. That is less than any real date in microseconds, so a mark can be stored as
/// a block that is long over, which servers that know nothing of marks ignore.
const MODULUS: u64 = (1 << 50) - 1;

/// The microseconds by which refunds have moved a bucket's charges forward, from an arbitrary start.
/// A bucket has one from its first charge that may be refunded until it is whole or blocked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Mark(u64);

impl Mark {
    pub(crate) const NONE: Self = Self(0);

    /// A start far from that of any nearby time. So a charge whose mark has been lost, and another
    /// begun, appears to have moved further than it was ever from the front.
    pub(super) fn starting(now: Micros) -> Self {
        const GOLDEN_SECTION: u128 = 695_844_410_374_403;
        Self((u128::from(now) * GOLDEN_SECTION % u128::from(MODULUS)) as u64 + 1)
    }

    /// Anything out of range is no mark.
    pub(crate) fn from_bits(bits: u64) -> Self {
        if bits <= MODULUS {
            Self(bits)
        } else {
            Self::NONE
        }
    }

    pub(crate) fn to_bits(self) -> u64 {
        self.0
    }

    pub(super) fn moved(self, by: Micros) -> Self {
        match self {
            Self::NONE => self,
            Self(mark) => Self((mark - 1 + by % MODULUS) % MODULUS + 1),
        }
    }

    /// How far a charge that was made at the mark `then` has moved, or may have.
    pub(super) fn since(self, then: Self) -> Micros {
        match (then, self) {
            // It was not expected to be refunded, so no count was kept.
            (Self::NONE, _) => 0,
            (_, Self::NONE) => Micros::MAX,
            (Self(then), Self(now)) => (now + MODULUS - then) % MODULUS,
        }
    }
}
