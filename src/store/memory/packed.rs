//! A counter in 24 bytes, fingerprint included.

use crate::{
    Quota,
    algorithm::{AnyMeter, Bucket, CalendarWindow, FixedWindow, Meter, SlidingWindow, Slot, Take},
    quota::Algorithm,
    store::{Mark, Outcome, State, take::Counter},
    time::Micros,
};

const QUOTA_BITS: u32 = 10;
const TIME_SHIFT: u32 = QUOTA_BITS + 1;

/// How many different quotas the packed counters of one shard can be under.
pub(super) const MAX_QUOTAS: usize = 1 << QUOTA_BITS;

/// A counter at rest. The quota that it is under is an index into its shard's list.
#[derive(Clone, Copy, Debug)]
pub(super) struct Packed {
    pub(super) fingerprint: u64,
    /// From the top: 53 bits of time, whether the last request was refused, and the quota's index.
    head: u64,
    word: u64,
}

impl Packed {
    pub(super) const FREE: Self = Self::new(0, 0);

    /// A counter that has spent nothing.
    pub(super) const fn new(fingerprint: u64, quota: usize) -> Self {
        Self {
            fingerprint,
            head: quota as u64,
            word: 0,
        }
    }

    #[inline]
    pub(super) fn is_free(&self) -> bool {
        self.fingerprint == 0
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
    pub(super) fn get(&self) -> Narrow {
        Narrow::new(self.head >> TIME_SHIFT, self.word)
    }

    /// Takes a counter that [fits](Narrow::fits), for a request that was not refused.
    #[inline]
    pub(super) fn set(&mut self, counter: &Narrow) {
        (self.head, self.word) = (
            counter.time << TIME_SHIFT | self.quota() as u64,
            counter.word,
        );
    }

    #[inline]
    pub(super) fn set_refused(&mut self, refused: bool) {
        self.head = self.head & !(1 << QUOTA_BITS) | u64::from(refused) << QUOTA_BITS;
    }

    /// A shard's time never steps back, so the state needs no last clock reading.
    #[inline]
    pub(super) fn state(&self, quota: &Quota) -> State {
        let mut state = State::new(quota);
        match &mut state.meter {
            AnyMeter::Bucket(meter) => {
                let Bucket { at, level } = Bucket::<u64>::unpack(&self.get());
                (meter.at, meter.level) = (at, level.into());
            }
            AnyMeter::FixedWindow(meter) => *meter = Pack::unpack(&self.get()),
            AnyMeter::SlidingWindow(meter) => *meter = Pack::unpack(&self.get()),
            AnyMeter::CalendarWindow(meter) => *meter = Pack::unpack(&self.get()),
            AnyMeter::Log(_) => {}
        }
        state
    }
}

/// A packed counter, taken out of its entry.
#[derive(Clone, Copy, Default)]
pub(super) struct Narrow {
    time: Micros,
    /// `u64::MAX` once a number has outgrown it.
    word: u64,
    blocked_until: Micros,
    /// The front of a calendar window, whose `time` is its end. One that is booked ahead is not packed.
    front: Micros,
}

/// A packed counter under a step's quota. `IS_BUCKET` says that the quota is known to be a bucket, as
/// most are, so that no method has to ask.
///
/// It has no arithmetic of its own: each method runs the quota's meter on the two words.
#[derive(Clone, Copy, Default)]
pub(super) struct InUse<const IS_BUCKET: bool>(pub(super) Narrow);

/// Evaluates `$body` with `$meter` as the meter that `$counter` holds under `$quota`.
macro_rules! with_meter {
    ($counter:expr, $quota:expr, |$meter:pat_param| $body:expr) => {
        if IS_BUCKET || $quota.algorithm.is_bucket() {
            let $meter = Bucket::<u64>::unpack($counter);
            $body
        } else if $quota.algorithm == Algorithm::FixedWindow {
            let $meter = FixedWindow::unpack($counter);
            $body
        } else if $quota.algorithm == Algorithm::CalendarWindow {
            let $meter = CalendarWindow::unpack($counter);
            $body
        } else {
            // A log is never packed.
            let $meter = SlidingWindow::unpack($counter);
            $body
        }
    };
}

impl Narrow {
    #[inline]
    fn new(time: Micros, word: u64) -> Self {
        Self {
            time,
            word,
            blocked_until: 0,
            front: 0,
        }
    }

    /// `None` if the state needs more room.
    pub(super) fn of(state: &State, now: Micros) -> Option<Self> {
        let counter = match &state.meter {
            _ if state.blocked_until > now || state.shelved.is_some() => return None,
            _ if state.mark != Mark::NONE => return None,
            AnyMeter::Bucket(meter) => Self::new(meter.at, meter.level.try_into().ok()?),
            AnyMeter::FixedWindow(meter) => meter.pack(),
            AnyMeter::SlidingWindow(meter) => meter.pack(),
            AnyMeter::CalendarWindow(meter) if meter.front <= now => meter.pack(),
            AnyMeter::CalendarWindow(_) | AnyMeter::Log(_) => return None,
        };
        counter.fits(now).then_some(counter)
    }

    /// Whether it can still be packed.
    #[inline]
    pub(super) fn fits(&self, now: Micros) -> bool {
        self.time <= u64::MAX >> TIME_SHIFT
            && self.word != u64::MAX
            && self.blocked_until == 0
            && self.front <= now
    }
}

impl<const IS_BUCKET: bool> InUse<IS_BUCKET> {
    #[inline(always)]
    pub(super) fn advance(&mut self, quota: &Quota, now: Micros) {
        self.0 = with_meter!(&self.0, quota, |mut meter| {
            meter.advance(quota, now);
            meter.adopt(quota);
            meter.pack()
        });
    }
}

impl<const IS_BUCKET: bool> Counter for InUse<IS_BUCKET> {
    #[inline(always)]
    fn slot(&self, quota: &Quota, take: &Take, now: Micros) -> Slot {
        with_meter!(&self.0, quota, |meter| Slot::find(
            &meter, quota, take, now, 0
        ))
    }

    #[inline(always)]
    fn charge(&mut self, quota: &Quota, at: Micros, cost: u64, _: bool) {
        self.0 = with_meter!(&self.0, quota, |mut meter| {
            meter.charge(quota, at, cost);
            meter.pack()
        });
    }

    #[inline(always)]
    fn dropped_by(&self, quota: &Quota, at: Micros, now: Micros) -> Option<u64> {
        with_meter!(&self.0, quota, |meter| meter.dropped_by(quota, at, now))
    }

    #[inline]
    fn blocked_until(&mut self) -> &mut Micros {
        &mut self.0.blocked_until
    }

    #[inline(always)]
    fn outcome(&self, quota: &Quota, now: Micros) -> Outcome {
        with_meter!(&self.0, quota, |meter| Outcome::of(&meter, quota, now))
    }
}

/// A meter that can be kept as a time and one word.
trait Pack: Meter {
    fn pack(&self) -> Narrow;
    fn unpack(counter: &Narrow) -> Self;

    /// Takes up what a quota has that its counter does not record.
    #[inline]
    fn adopt(&mut self, _: &Quota) {}
}

impl Pack for Bucket<u64> {
    #[inline]
    fn pack(&self) -> Narrow {
        Narrow::new(self.at, self.level)
    }

    #[inline]
    fn unpack(counter: &Narrow) -> Self {
        Self {
            at: counter.time,
            level: counter.word,
        }
    }
}

impl Pack for FixedWindow {
    #[inline]
    fn pack(&self) -> Narrow {
        Narrow::new(self.front, self.used)
    }

    #[inline]
    fn unpack(counter: &Narrow) -> Self {
        Self {
            front: counter.time,
            used: counter.word,
        }
    }
}

impl Pack for SlidingWindow {
    #[inline]
    fn pack(&self) -> Narrow {
        let word = u64::from(self.previous) << 32 | u64::from(self.current);
        Narrow::new(self.front, word)
    }

    #[inline]
    fn unpack(counter: &Narrow) -> Self {
        Self {
            front: counter.time,
            previous: (counter.word >> 32) as u32,
            current: counter.word as u32,
        }
    }
}

/// Marks the word of a calendar window whose count leaves no room for its schedule's stamp.
const NO_STAMP: u64 = 1 << 63;

impl Pack for CalendarWindow {
    #[inline]
    fn pack(&self) -> Narrow {
        let word = match self.used <= u32::MAX.into() {
            true => u64::from(self.schedule) << 32 | self.used,
            false => NO_STAMP | self.used,
        };
        Narrow {
            front: self.front,
            ..Narrow::new(self.ends, word)
        }
    }

    #[inline]
    fn unpack(counter: &Narrow) -> Self {
        let (schedule, used) = match counter.word {
            word @ ..NO_STAMP => ((word >> 32) as u32, word & u64::from(u32::MAX)),
            word => (0, word - NO_STAMP),
        };
        Self {
            front: counter.front,
            used,
            ends: counter.time,
            schedule,
        }
    }

    #[inline]
    fn adopt(&mut self, quota: &Quota) {
        self.follow(quota);
    }
}
