//! Sources of time.

mod manual;
mod system;

use std::{pin::Pin, time::Duration};

use tokio::time::Instant;

pub use self::manual::ManualClock;
use self::system::SystemClock;
use crate::time::{self, Micros};

/// The time that a limiter counts and waits by.
///
/// The default is the system's clock. If tokio's time is paused when the default is made, as under
/// `#[tokio::test(start_paused = true)]`, it is [`Clock::tokio`] instead, so an app's tests need
/// no set-up. A [`ManualClock`] converts into a `Clock`.
#[derive(Clone, Debug)]
pub struct Clock(Source);

#[derive(Clone, Debug)]
enum Source {
    System(&'static SystemClock),
    Tokio { epoch: Instant },
    Manual(ManualClock),
}

impl Clock {
    /// Follows tokio's time, paused or not. It starts at the Unix epoch.
    pub fn tokio() -> Self {
        Self(Source::Tokio {
            epoch: Instant::now(),
        })
    }

    /// The time since the Unix epoch.
    pub fn now(&self) -> Duration {
        Duration::from_micros(self.micros())
    }

    #[inline]
    pub(crate) fn micros(&self) -> Micros {
        match &self.0 {
            Source::System(clock) => clock.now(),
            _ => self.any_micros(),
        }
    }

    /// Kept out of line, so that the system's clock inlines into a few instructions.
    #[cold]
    fn any_micros(&self) -> Micros {
        match &self.0 {
            Source::System(clock) => clock.now(),
            Source::Tokio { epoch } => time::instant(epoch.elapsed()),
            Source::Manual(clock) => clock.micros(),
        }
    }

    /// Ends `delay` from now, however late it is first polled.
    pub(crate) fn timer(&self, delay: Micros) -> Timer {
        if let Source::Manual(clock) = &self.0 {
            let (clock, at) = (clock.clone(), clock.micros() + delay);
            return Box::pin(async move { clock.sleep_until(at).await });
        }
        // Tokio's timer is made at the first poll, as a service may be called outside the runtime.
        let at = Instant::now() + Duration::from_micros(delay);
        Box::pin(async move { tokio::time::sleep_until(at).await })
    }
}

pub(crate) type Timer = Pin<Box<dyn Future<Output = ()> + Send>>;

impl Default for Clock {
    fn default() -> Self {
        if tokio_time_is_virtual() {
            Self::tokio()
        } else {
            Self(Source::System(SystemClock::get()))
        }
    }
}

impl From<ManualClock> for Clock {
    fn from(clock: ManualClock) -> Self {
        Self(Source::Manual(clock))
    }
}

/// Tokio's time is the system's until it is paused, so a reading outside two of the system's shows
/// a pause.
fn tokio_time_is_virtual() -> bool {
    // A coarse system clock must tick first, or a runtime paused a moment ago would look live. The
    // loop is bounded because simulators stop the system clock too.
    let start = std::time::Instant::now();
    let before = (0..1_000)
        .map(|_| std::time::Instant::now())
        .find(|&now| now > start);
    let tokio = Instant::now().into_std();
    !(before.unwrap_or(start)..=std::time::Instant::now()).contains(&tokio)
}
