//! Sources of time.

mod manual;
mod system;

use std::time::Duration;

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

    /// Fixes the moment `delay` from now, to be slept until later.
    pub(crate) fn alarm(&self, delay: Micros) -> Alarm {
        match &self.0 {
            Source::Manual(clock) => Alarm::Manual(clock.clone(), clock.micros() + delay),
            _ => Alarm::Tokio(Instant::now() + Duration::from_micros(delay)),
        }
    }
}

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

/// A moment on some clock.
#[derive(Debug)]
pub(crate) enum Alarm {
    Tokio(Instant),
    Manual(ManualClock, Micros),
}

impl Alarm {
    pub(crate) async fn wait(&self) {
        match self {
            Self::Tokio(at) => tokio::time::sleep_until(*at).await,
            Self::Manual(clock, at) => clock.sleep_until(*at).await,
        }
    }
}
