//! A state in 24 bytes, fingerprint included.

use crate::{
    Quota,
    algorithm::{AnyMeter, Bucket, FixedWindow, Meter, SlidingWindow},
    quota::Algorithm,
    store::State,
    time::Micros,
};

const QUOTA_BITS: u32 = 10;
const TIME_SHIFT: u32 = QUOTA_BITS + 1;

/// How many different quotas the packed states of one shard can be under.
pub(super) const MAX_QUOTAS: usize = 1 << QUOTA_BITS;

/// A quota in two words, which compare faster than its four fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct QuotaBits(u64, u64);

impl QuotaBits {
    #[inline]
    pub(super) fn new(quota: &Quota) -> Self {
        Self(
            quota.period << 8 | quota.algorithm as u64,
            u64::from(quota.count) << 32 | u64::from(quota.size),
        )
    }

    #[inline]
    pub(super) fn quota(self) -> Quota {
        let algorithm = Algorithm::ALL[usize::from(self.0 as u8) - 1];
        Quota {
            period: self.0 >> 8,
            algorithm,
            count: (self.1 >> 32) as u32,
            size: self.1 as u32,
        }
    }
}

/// A time and one word.
pub(super) type Words = (Micros, u64);

/// A meter that can be kept as [`Words`].
pub(super) trait Pack: Meter {
    fn pack(&self) -> Option<Words>;
    fn unpack(words: Words) -> Self;
}

impl Pack for Bucket {
    #[inline]
    fn pack(&self) -> Option<Words> {
        Some((self.at, self.level.try_into().ok()?))
    }

    #[inline]
    fn unpack((at, word): Words) -> Self {
        Self {
            at,
            level: word.into(),
        }
    }
}

impl Pack for FixedWindow {
    #[inline]
    fn pack(&self) -> Option<Words> {
        Some((self.front, self.used.into()))
    }

    #[inline]
    fn unpack((front, word): Words) -> Self {
        Self {
            front,
            used: word as u32,
        }
    }
}

impl Pack for SlidingWindow {
    #[inline]
    fn pack(&self) -> Option<Words> {
        Some((
            self.front,
            u64::from(self.previous) << 32 | u64::from(self.current),
        ))
    }

    #[inline]
    fn unpack((front, word): Words) -> Self {
        Self {
            front,
            previous: (word >> 32) as u32,
            current: word as u32,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Packed {
    pub(super) fingerprint: u64,
    /// From the top: 53 bits of time, whether the last request was refused, and the quota's index.
    head: u64,
    word: u64,
}

impl Packed {
    /// `None` if the time is too large.
    #[inline]
    pub(super) fn new(
        fingerprint: u64,
        (time, word): Words,
        quota: usize,
        refused: bool,
    ) -> Option<Self> {
        let head = time << TIME_SHIFT | u64::from(refused) << QUOTA_BITS | quota as u64;
        (time <= u64::MAX >> TIME_SHIFT).then_some(Self {
            fingerprint,
            head,
            word,
        })
    }

    /// `None`, and no change, if the time is too large.
    #[inline(always)]
    pub(super) fn set(&mut self, words: Words, refused: bool) -> Option<()> {
        Self {
            head: self.head,
            word: self.word,
            ..
        } = Self::new(0, words, self.quota(), refused)?;
        Some(())
    }

    /// `None` for a log, or if the meter's numbers are too large.
    pub(super) fn from_any(fingerprint: u64, meter: &AnyMeter, refused: bool) -> Option<Self> {
        let words = match meter {
            AnyMeter::Bucket(meter) => meter.pack(),
            AnyMeter::FixedWindow(meter) => meter.pack(),
            AnyMeter::SlidingWindow(meter) => meter.pack(),
            AnyMeter::Log(_) => None,
        };
        Self::new(fingerprint, words?, 0, refused)
    }

    #[inline]
    pub(super) fn quota(&self) -> usize {
        self.head as usize % MAX_QUOTAS
    }

    pub(super) fn set_quota(&mut self, quota: usize) {
        self.head = self.head >> QUOTA_BITS << QUOTA_BITS | quota as u64;
    }

    pub(super) fn refused(&self) -> bool {
        self.head >> QUOTA_BITS & 1 == 1
    }

    #[inline]
    pub(super) fn words(&self) -> Words {
        (self.head >> TIME_SHIFT, self.word)
    }

    /// A shard's time never steps back, so the state needs no last clock reading.
    #[inline]
    pub(super) fn state(&self, quotas: &[QuotaBits]) -> State {
        let mut state = State::new(&quotas[self.quota()].quota());
        match &mut state.meter {
            AnyMeter::Bucket(meter) => *meter = Pack::unpack(self.words()),
            AnyMeter::FixedWindow(meter) => *meter = Pack::unpack(self.words()),
            AnyMeter::SlidingWindow(meter) => *meter = Pack::unpack(self.words()),
            AnyMeter::Log(_) => {}
        }
        state
    }
}
