//! How much is allowed, and by which algorithm.

#[cfg(feature = "calendar")]
mod calendar;
pub(crate) mod parse;
mod schedule;
#[cfg(feature = "calendar")]
mod zone;

use std::{
    fmt,
    hash::{Hash, Hasher},
    time::Duration,
};

pub(crate) use self::schedule::Schedule;
use crate::{
    Error,
    time::{DAY, HORIZON, HOUR, InWords, MAX_SPAN, MINUTE, Micros, SECOND},
};

/// A count per period, and the algorithm that enforces it.
///
/// The default algorithm is a token bucket that holds the count. A count of 0 refuses everything.
/// [`burst`](Self::burst) and the methods after it each choose an algorithm, so call only one.
/// The last call holds, and a layer or limiter warns if that undid an earlier one.
///
/// ```
/// use std::time::Duration;
/// use tower_weir::Quota;
///
/// let login = Quota::per_minute(5).sliding_log();
/// let api = Quota::per_second(10).burst(20);
/// let report = Quota::new(10, Duration::from_secs(30))?;
/// assert_eq!(report, "10/30s".parse()?);
/// # Ok::<(), tower_weir::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Quota {
    pub(crate) period: Micros,
    /// Above `u32::MAX` only for a fixed or calendar window.
    pub(crate) count: u64,
    /// What a bucket holds, or how many sub-windows there are. Otherwise 0.
    pub(crate) size: u32,
    pub(crate) algorithm: Algorithm,
    choices: Choices,
    /// For a calendar window.
    pub(crate) schedule: Schedule,
}

/// How a quota came by its algorithm. That is no part of its value, so all of these are equal.
#[derive(Clone, Copy, Debug, Eq)]
enum Choices {
    None,
    One,
    /// A later method undid what an earlier one chose.
    Conflicting,
    /// A method chose an algorithm that cannot hold the count, which was cut to fit.
    TooLarge,
    /// It stands for a [cap on requests in flight](Quota::of_places).
    Cap,
}

impl PartialEq for Choices {
    #[inline]
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Hash for Choices {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

/// The discriminants are part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Algorithm {
    TokenBucket = 1,
    Gcra = 2,
    LeakyBucket = 3,
    FixedWindow = 4,
    SlidingWindow = 5,
    SlidingLog = 6,
    SlidingBuckets = 7,
    CalendarWindow = 8,
}

impl Algorithm {
    pub(crate) const ALL: [Self; 8] = [
        Self::TokenBucket,
        Self::Gcra,
        Self::LeakyBucket,
        Self::FixedWindow,
        Self::SlidingWindow,
        Self::SlidingLog,
        Self::SlidingBuckets,
        Self::CalendarWindow,
    ];

    pub(crate) const fn keeps_entries(self) -> bool {
        matches!(self, Self::SlidingLog | Self::SlidingBuckets)
    }

    pub(crate) const fn is_fixed_window(self) -> bool {
        matches!(self, Self::FixedWindow | Self::CalendarWindow)
    }

    /// Whether it counts by windows that begin and end at set times.
    pub(crate) const fn has_windows(self) -> bool {
        matches!(
            self,
            Self::FixedWindow | Self::SlidingWindow | Self::CalendarWindow
        )
    }

    #[inline]
    pub(crate) const fn is_bucket(self) -> bool {
        matches!(self, Self::TokenBucket | Self::Gcra | Self::LeakyBucket)
    }
}

impl Quota {
    pub(crate) const MAX_BUCKETS: u32 = 1_024;

    /// For a fixed or calendar window. It fits a Lua number, and an integer in a header.
    const MAX_COUNT: u64 = 1_000_000_000_000_000;

    /// Why a larger count than `u32::MAX` is refused.
    pub(crate) const NEEDS_A_WINDOW: &str = "buckets, logs and sliding windows take a count of at most 4294967295, \
        as they do arithmetic on parts of it; a larger one needs a fixed window, a month or a year";

    /// `count` per `period`. The period is rounded up to whole microseconds.
    ///
    /// # Errors
    ///
    /// If the period is zero or longer than ten years.
    pub fn new(count: u32, period: Duration) -> Result<Self, Error> {
        match Micros::try_from(period.as_nanos().div_ceil(1_000)) {
            Ok(0) => Err(Error::new(
                "a quota's period is 0; give it a length, such as one second",
            )),
            Ok(period @ ..=MAX_SPAN) => Ok(Self::per(count, period)),
            _ => Err(Error::new(format!(
                "a quota's period is {period:?}; use at most {}",
                InWords(MAX_SPAN)
            ))),
        }
    }

    /// `count` per second.
    pub const fn per_second(count: u32) -> Self {
        Self::per(count, SECOND)
    }

    /// `count` per minute.
    pub const fn per_minute(count: u32) -> Self {
        Self::per(count, MINUTE)
    }

    /// `count` per hour.
    pub const fn per_hour(count: u32) -> Self {
        Self::per(count, HOUR)
    }

    /// `count` per day.
    pub const fn per_day(count: u32) -> Self {
        Self::per(count, DAY)
    }

    const fn per(count: u32, period: Micros) -> Self {
        Self::from_parts(Algorithm::TokenBucket, count as u64, count, period)
    }

    pub(crate) const fn from_parts(
        algorithm: Algorithm,
        count: u64,
        size: u32,
        period: Micros,
    ) -> Self {
        Self {
            period,
            count,
            size,
            algorithm,
            choices: Choices::None,
            schedule: Schedule::NONE,
        }
    }

    const fn using(self, algorithm: Algorithm, size: u32) -> Self {
        let loses_nothing = algorithm as u8 == self.algorithm as u8
            || (algorithm.is_fixed_window() && self.algorithm.is_fixed_window())
            || (algorithm.is_bucket() && self.algorithm.is_bucket() && size == self.size);
        let fits = self.count <= u32::MAX as u64 || algorithm.is_fixed_window();
        let choices = match self.choices {
            _ if !fits => Choices::TooLarge,
            Choices::TooLarge => Choices::TooLarge,
            Choices::None => Choices::One,
            Choices::One if loses_nothing => Choices::One,
            _ => Choices::Conflicting,
        };
        Self {
            count: if fits { self.count } else { u32::MAX as u64 },
            algorithm,
            size,
            choices,
            schedule: Schedule::NONE,
            ..self
        }
    }

    /// Warns, once for them all, if one of `quotas` lost a setting on the way. True if it did.
    pub(crate) fn review<'a>(quotas: impl IntoIterator<Item = &'a Self>) -> bool {
        let lost =
            |quota: &&Self| matches!(quota.choices, Choices::Conflicting | Choices::TooLarge);
        let found = quotas.into_iter().find(lost);
        match found {
            Some(quota) if quota.was_cut() => {
                tracing::warn!(
                    "The quota {quota} was given a larger count: {}.",
                    Self::NEEDS_A_WINDOW
                );
            }
            Some(quota) => tracing::warn!(
                "The quota {quota} was given a burst or an algorithm that a later call replaced. \
                 Only a bucket has a burst; call just one of `burst`, `gcra`, `leaky_bucket` and \
                 the methods for windows and logs."
            ),
            None => {}
        }
        found.is_some()
    }

    /// Whether its count was too large for the algorithm that it was given.
    pub(crate) fn was_cut(&self) -> bool {
        matches!(self.choices, Choices::TooLarge)
    }

    /// The same window with another count, of up to 10¹⁵, as for bytes or millionths of a dollar.
    ///
    /// ```
    /// # use tower_weir::Quota;
    /// let terabyte_a_day = Quota::per_day(0).fixed_window().with_count(1_000_000_000_000)?;
    /// assert_eq!(terabyte_a_day.capacity(), 1_000_000_000_000);
    /// # Ok::<(), tower_weir::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the count is larger, or this is not a fixed or calendar window.
    pub fn with_count(self, count: u64) -> Result<Self, Error> {
        match count {
            _ if !self.algorithm.is_fixed_window() => Err(Error::new(format!(
                "{self} is not a fixed window; call `fixed_window` first, or give its count when making it"
            ))),
            ..=Self::MAX_COUNT => Ok(Self { count, ..self }),
            _ => Err(Error::new(format!(
                "use a count of at most {}",
                Self::MAX_COUNT
            ))),
        }
    }

    /// A token bucket that starts full and holds `n` tokens: exactly `n` pass at once.
    #[must_use]
    pub const fn burst(self, n: u32) -> Self {
        self.using(Algorithm::TokenBucket, n)
    }

    /// The generic cell rate algorithm, with a burst of `n`.
    ///
    /// It makes the same decisions as [`burst`](Self::burst), with the same arithmetic.
    #[must_use]
    pub const fn gcra(self, n: u32) -> Self {
        self.using(Algorithm::Gcra, n)
    }

    /// A leaky bucket that holds `n`.
    ///
    /// Where requests may not wait, it is a policer and decides as [`burst`](Self::burst) does.
    /// Where they may, it is a shaper: at most `n` wait, one leaves per interval, and idle time
    /// earns no burst.
    #[must_use]
    pub const fn leaky_bucket(self, n: u32) -> Self {
        self.using(Algorithm::LeakyBucket, n)
    }

    /// One counter per window. Windows align to the Unix epoch, so a day resets at 00:00 UTC.
    ///
    /// Up to twice the count can pass around the edge of a window.
    #[must_use]
    pub const fn fixed_window(self) -> Self {
        match self.algorithm {
            Algorithm::CalendarWindow => self,
            _ => self.using(Algorithm::FixedWindow, 0),
        }
    }

    /// An exact log: each charge stops counting exactly one period after it.
    ///
    /// It keeps an entry per charge. With a count above 1,048,576 it keeps that many sub-windows
    /// instead, as [`sliding_buckets`](Self::sliding_buckets) does.
    #[must_use]
    pub const fn sliding_log(self) -> Self {
        self.using(Algorithm::SlidingLog, 0)
    }

    /// Two counters on epoch-aligned windows. A cost fits when
    /// `floor(previous × overlap) + current + cost ≤ count`.
    #[must_use]
    pub const fn sliding_window(self) -> Self {
        self.using(Algorithm::SlidingWindow, 0)
    }

    /// `n` sub-window counters, where `n` is brought into the range 1 to 1,024.
    ///
    /// Every sub-window that overlaps the trailing period counts whole, so no period ever admits
    /// more than the count.
    #[must_use]
    pub const fn sliding_buckets(self, n: u32) -> Self {
        let n = match n {
            0 => 1,
            1..=Self::MAX_BUCKETS => n,
            _ => Self::MAX_BUCKETS,
        };
        self.using(Algorithm::SlidingBuckets, n)
    }

    /// How many tokens each period allows, or `u32::MAX` for a window that allows more. Its
    /// [`capacity`](Self::capacity) is the whole count.
    pub const fn count(&self) -> u32 {
        if self.is_large() {
            u32::MAX
        } else {
            self.count as u32
        }
    }

    #[inline]
    pub(crate) const fn is_large(&self) -> bool {
        self.count > u32::MAX as u64
    }

    /// The most that one step can spend or give back, and that a window can hold.
    #[inline]
    pub(crate) const fn most(&self) -> u64 {
        if self.algorithm.is_fixed_window() {
            HORIZON
        } else {
            u32::MAX as u64
        }
    }

    /// The period.
    pub const fn period(&self) -> Duration {
        Duration::from_micros(self.period)
    }

    /// The most tokens that can be spent at once: a bucket's burst, or else the count.
    #[inline]
    pub const fn capacity(&self) -> u64 {
        if self.algorithm.is_bucket() && self.count > 0 {
            self.size as u64
        } else {
            self.count
        }
    }

    /// How long a bucket takes to gain `tokens`, up to the longest span.
    #[inline]
    pub(crate) fn time_for(&self, tokens: f64) -> Micros {
        ((tokens * self.period as f64 / self.count as f64) as Micros).min(MAX_SPAN)
    }

    /// Whether its period is whole days or months.
    #[cfg(any(feature = "calendar", feature = "config"))]
    pub(crate) fn can_have_zone(&self) -> bool {
        self.schedule.unit == schedule::Unit::Months || self.period.is_multiple_of(DAY)
    }

    /// The quota as a counter records it.
    #[inline]
    pub(crate) const fn unscheduled(mut self) -> Self {
        self.schedule = Schedule::NONE;
        self
    }

    /// Whether the two are equal once [unscheduled](Self::unscheduled).
    #[inline]
    pub(crate) fn counts_as(&self, other: &Self) -> bool {
        (self.period, self.count, self.size, self.algorithm)
            == (other.period, other.count, other.size, other.algorithm)
    }

    /// The end of the window that holds `at`, for a fixed window.
    pub(crate) fn window_end(&self, at: Micros) -> Option<Micros> {
        match self.algorithm {
            Algorithm::FixedWindow => Some(at - at % self.period + self.period),
            Algorithm::CalendarWindow => Some(self.schedule.window(self.period, at).1),
            _ => None,
        }
    }

    /// How long a place under a shared cap counts, unless it is renewed.
    pub(crate) const PLACE_TERM: Micros = 14 * SECOND;

    /// A cap on requests in flight, as a store counts it: a log in which each place is an entry.
    pub(crate) fn of_places(max: u32) -> Self {
        Self {
            period: Self::PLACE_TERM,
            choices: Choices::Cap,
            ..Self::per_second(max).sliding_log()
        }
    }

    #[inline]
    pub(crate) fn is_cap(&self) -> bool {
        matches!(self.choices, Choices::Cap)
    }

    /// A fraction of the count and the burst, rounded up.
    pub(crate) fn part(mut self, numerator: u32, denominator: u32) -> Self {
        let most = if self.is_large() {
            Self::MAX_COUNT
        } else {
            u32::MAX.into()
        };
        let part = |whole: u64| {
            let part = (u128::from(whole) * u128::from(numerator)).div_ceil(denominator.into());
            part.min(most.into()) as u64
        };
        self.count = part(self.count);
        if self.algorithm.is_bucket() {
            self.size = part(self.size.into()) as u32;
        }
        self
    }

    /// The count and the period in words, without the algorithm: `100 per minute`.
    pub fn rate(&self) -> impl fmt::Display + use<> {
        struct Rate(u64, (u64, &'static str));
        impl fmt::Display for Rate {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match self.1 {
                    (1, unit) => write!(f, "{} per {unit}", self.0),
                    (count, unit) => write!(f, "{} per {count} {unit}s", self.0),
                }
            }
        }
        let period = match Schedule::months(self.period) {
            Some(months) if months.is_multiple_of(12) => (months / 12, "year"),
            Some(months) => (months, "month"),
            None => InWords(self.period).parts(),
        };
        Rate(self.count, period)
    }
}

/// The quota in plain words: `100 per minute (token bucket, burst 20)`.
impl fmt::Display for Quota {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (rate, size) = (self.rate(), self.size);
        match self.algorithm {
            Algorithm::TokenBucket => write!(f, "{rate} (token bucket, burst {size})"),
            Algorithm::Gcra => write!(f, "{rate} (GCRA, burst {size})"),
            Algorithm::LeakyBucket => write!(f, "{rate} (leaky bucket, holds {size})"),
            Algorithm::FixedWindow | Algorithm::CalendarWindow => {
                write!(f, "{rate} (fixed window)")
            }
            Algorithm::SlidingWindow => write!(f, "{rate} (sliding window)"),
            Algorithm::SlidingLog => write!(f, "{rate} (sliding log)"),
            Algorithm::SlidingBuckets => write!(f, "{rate} ({size} sliding buckets)"),
        }
    }
}
