//! A state in 24 bytes, fingerprint included.

use crate::{
    Quota,
    algorithm::{AnyMeter, Bucket, FixedWindow, Meter, SlidingWindow},
    store::State,
    time::Micros,
};

const QUOTA_BITS: u32 = 10;
const TIME_SHIFT: u32 = QUOTA_BITS + 1;

/// How many different quotas the packed states of one shard can be under.
pub(super) const MAX_QUOTAS: usize = 1 << QUOTA_BITS;

/// A meter that is a time and one word.
pub(super) trait Pack: Meter + Default {
    fn pack(&self) -> Option<(Micros, u64)>;
    fn unpack(time: Micros, word: u64) -> Self;
}

impl Pack for Bucket {
    #[inline]
    fn pack(&self) -> Option<(Micros, u64)> {
        Some((self.at, self.level.try_into().ok()?))
    }

    #[inline]
    fn unpack(at: Micros, word: u64) -> Self {
        Self {
            at,
            level: word.into(),
        }
    }
}

impl Pack for FixedWindow {
    #[inline]
    fn pack(&self) -> Option<(Micros, u64)> {
        Some((self.front, self.used.into()))
    }

    #[inline]
    fn unpack(front: Micros, word: u64) -> Self {
        Self {
            front,
            used: word as u32,
        }
    }
}

impl Pack for SlidingWindow {
    #[inline]
    fn pack(&self) -> Option<(Micros, u64)> {
        Some((
            self.front,
            u64::from(self.previous) << 32 | u64::from(self.current),
        ))
    }

    #[inline]
    fn unpack(front: Micros, word: u64) -> Self {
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
    /// `None` if the meter's numbers are too large.
    #[inline]
    pub(super) fn new(
        fingerprint: u64,
        meter: &impl Pack,
        quota: usize,
        refused: bool,
    ) -> Option<Self> {
        let (time, word) = meter.pack()?;
        let head = time << TIME_SHIFT | u64::from(refused) << QUOTA_BITS | quota as u64;
        (head >> TIME_SHIFT == time).then_some(Self {
            fingerprint,
            head,
            word,
        })
    }

    /// `None` for a log, too.
    pub(super) fn from_any(
        fingerprint: u64,
        meter: &AnyMeter,
        quota: usize,
        refused: bool,
    ) -> Option<Self> {
        match meter {
            AnyMeter::Bucket(meter) => Self::new(fingerprint, meter, quota, refused),
            AnyMeter::FixedWindow(meter) => Self::new(fingerprint, meter, quota, refused),
            AnyMeter::SlidingWindow(meter) => Self::new(fingerprint, meter, quota, refused),
            AnyMeter::Log(_) => None,
        }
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
    pub(super) fn meter<M: Pack>(&self) -> M {
        M::unpack(self.head >> TIME_SHIFT, self.word)
    }

    /// A shard's time never steps back, so the state needs no last clock reading.
    #[inline]
    pub(super) fn state(&self, quota: &Quota) -> State {
        let mut state = State::new(quota);
        match &mut state.meter {
            AnyMeter::Bucket(meter) => *meter = self.meter(),
            AnyMeter::FixedWindow(meter) => *meter = self.meter(),
            AnyMeter::SlidingWindow(meter) => *meter = self.meter(),
            AnyMeter::Log(_) => {}
        }
        state
    }
}
