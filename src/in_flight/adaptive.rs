//! The controller that sizes an adaptive cap.
//!
//! Once a backend is saturated, latency grows in proportion to the requests in flight (Little's
//! law). So scaling the cap by `target / latency` lands on the target. The hard part is the
//! baseline: under steady overload the unloaded latency is never seen, so the controller probes
//! for it.

use std::ops::RangeInclusive;

use crate::{Priority, time::Micros};

/// The target latency, as a multiple of the baseline. This allows a short queue, which keeps the
/// backend busy.
const TOLERANCE: f64 = 1.5;
const FIRST_CAP: f64 = 16.0;
const MIN_SAMPLES: u64 = 60;
const WINDOWS_PER_PROBE: u32 = 40;

/// The cap may be too high when the first baseline is measured, so the next probe comes early.
const EARLY_PROBE: u32 = WINDOWS_PER_PROBE - 4;

/// This many windows over target in a row suggest slower work rather than a queue, and so start a probe.
const MISSES_PER_PROBE: u32 = 4;
const SIGNAL_EVERY: Micros = 100_000;

pub(super) struct Controller {
    range: RangeInclusive<f64>,
    cap: f64,
    /// The cap before the last change. Critical requests may still use it while the excess drains.
    previous_cap: f64,
    baseline: Option<f64>,
    /// The slowest window in the current run of windows over target.
    worst_miss: Option<Miss>,
    probing: bool,
    windows_since_probe: u32,
    misses: u32,
    window: Window,
    next_signal: Micros,
}

#[derive(Clone, Copy)]
struct Miss {
    /// The cap before any window in the run reduced it.
    cap: f64,
    in_flight: f64,
    latency: f64,
}

#[derive(Default)]
struct Window {
    /// How many responses to ignore, because their requests were admitted under the previous cap.
    skip: u64,
    samples: u64,
    total_latency: f64,
    peak_in_flight: u64,
    refused: bool,
}

impl Controller {
    pub(super) fn new(range: &RangeInclusive<u32>) -> Self {
        let range = f64::from(*range.start()).max(1.0)..=f64::from(*range.end());
        let cap = FIRST_CAP.clamp(*range.start(), *range.end());
        Self {
            range,
            cap,
            previous_cap: cap,
            baseline: None,
            worst_miss: None,
            probing: false,
            windows_since_probe: EARLY_PROBE,
            misses: 0,
            window: Window::default(),
            next_signal: 0,
        }
    }

    pub(super) fn cap_for(&self, priority: Priority) -> u64 {
        let cap = match priority {
            Priority::Critical => self.cap.max(self.previous_cap),
            _ if self.probing => (self.cap / 2.0).max(*self.range.start()),
            _ => self.cap,
        };
        cap.round() as u64
    }

    pub(super) fn arrived(&mut self, in_flight: u64, admitted: bool) {
        self.window.peak_in_flight = self.window.peak_in_flight.max(in_flight + 1);
        self.window.refused |= !admitted;
    }

    /// Records one request's latency. Returns the new cap if that ends a window.
    pub(super) fn observe(&mut self, latency: Micros, served: bool) -> Option<f64> {
        let latency = latency.max(1) as f64;
        // A timeout is a sign of load, but a quick failure is no sign of spare capacity.
        if !served && self.baseline.is_none_or(|baseline| latency < baseline) {
            return None;
        }
        let window = &mut self.window;
        if window.skip > 0 {
            window.skip -= 1;
            return None;
        }
        window.samples += 1;
        window.total_latency += latency;
        // A probe sets the baseline for every later window, so it takes more samples.
        let wanted = MIN_SAMPLES.max(2 * window.peak_in_flight) * if self.probing { 2 } else { 1 };
        if window.samples < wanted {
            return None;
        }
        let mean = window.total_latency / window.samples as f64;
        Some(self.close_window(mean))
    }

    /// Whether a latency of `mean` is because the requests are slower than those that set the
    /// baseline, rather than because they are queueing.
    fn is_slower_work(&self, mean: f64, in_flight: f64) -> bool {
        // A request can queue only behind the others in flight, which bounds the latency that a
        // queue explains.
        let is_beyond_a_queue = (self.baseline).is_some_and(|it| mean > TOLERANCE * it * in_flight);
        let cuts_did_nothing = self.worst_miss.is_some_and(|worst| {
            in_flight <= 0.75 * worst.in_flight && (0.9..1.1).contains(&(mean / worst.latency))
        });
        !self.probing && (is_beyond_a_queue || cuts_did_nothing)
    }

    fn close_window(&mut self, mean: f64) -> f64 {
        let in_flight = self.cap.min(self.window.peak_in_flight.max(1) as f64);
        if self.is_slower_work(mean, in_flight) {
            // This window may mix old and new requests, so take the baseline from the next one.
            (self.baseline, self.misses, self.windows_since_probe) = (None, 0, EARLY_PROBE);
            self.cap = self.worst_miss.take().map_or(self.cap, |worst| worst.cap);
            return self.scale(1.0);
        }
        let baseline = match self.baseline {
            Some(baseline) if !self.probing => baseline.min((baseline + mean) / 2.0),
            _ => mean,
        };
        self.baseline = Some(baseline);
        if self.probing {
            (self.probing, self.windows_since_probe, self.misses) = (false, 0, 0);
            self.worst_miss = None;
            return self.scale(1.0);
        }
        let load = mean / (TOLERANCE * baseline);
        self.misses = if load > 1.1 { self.misses + 1 } else { 0 };
        let latest = Miss {
            cap: self.worst_miss.map_or(self.cap, |it| it.cap),
            in_flight,
            latency: mean,
        };
        let as_bad = self.worst_miss.filter(|it| 1.1 * it.latency > mean);
        self.worst_miss = (self.misses > 0).then(|| as_bad.unwrap_or(latest));
        self.windows_since_probe = self.windows_since_probe.saturating_add(1);
        // A probe halves the cap. That empties the backend's queue only if the cap is what limits
        // requests, and the queue is short.
        self.probing = self.window.refused
            && (self.misses >= MISSES_PER_PROBE
                || (self.windows_since_probe >= WINDOWS_PER_PROBE && load <= 1.1));
        self.scale(load)
    }

    pub(super) fn signal_is_due(&mut self, now: Micros) -> bool {
        let due = now >= self.next_signal;
        if due {
            self.next_signal = now + SIGNAL_EVERY;
        }
        due
    }

    /// Records one reading of the app's load signal. Returns the new cap.
    pub(super) fn follow(&mut self, load: f64) -> f64 {
        // Signals such as CPU use lag, so each reading moves the cap only part of the way.
        self.scale(if load.is_nan() {
            1.0
        } else {
            load.max(0.0).sqrt()
        })
    }

    /// Divides the cap by `load`, within bounds, and starts a window.
    fn scale(&mut self, load: f64) -> f64 {
        let Window {
            peak_in_flight,
            refused,
            ..
        } = self.window;
        let cap = if load > 1.0 {
            // A cap far above what is in flight would take many cuts to have any effect.
            self.cap.min(2.0 * peak_in_flight.max(1) as f64) / load.min(2.0)
        } else if refused {
            self.cap / load.max(0.5)
        } else {
            self.cap
        };
        self.previous_cap = self.cap;
        self.cap = cap.clamp(*self.range.start(), *self.range.end());
        self.window = Window {
            skip: peak_in_flight,
            ..Window::default()
        };
        self.cap
    }
}
