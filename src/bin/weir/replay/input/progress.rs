//! Shows the progress of a long run on standard error.

use std::{
    io::{self, IsTerminal, Write},
    time::{Duration, Instant},
};

use super::Log;
use crate::view::words::counted;

/// Returns to the start of the line, and clears it.
const ERASE: &str = "\r\x1b[K";

/// On a terminal this redraws one line, and erases the line when dropped. Elsewhere it prints a new
/// line at intervals.
pub(in crate::replay) struct Progress {
    is_terminal: bool,
    due: Instant,
    is_drawn: bool,
}

impl Progress {
    pub(in crate::replay) fn new() -> Self {
        let is_terminal = io::stderr().is_terminal();
        Self {
            is_terminal,
            due: Instant::now() + Duration::from_millis(if is_terminal { 500 } else { 5_000 }),
            is_drawn: false,
        }
    }

    pub(super) fn update(&mut self, logs: &[Log]) {
        let now = Instant::now();
        if now < self.due {
            return;
        }
        let lines = counted(logs.iter().map(|log| log.counts.lines).sum(), "line");
        let read: u64 = logs.iter().map(|log| log.source.meter.read.get()).sum();
        let size: Option<u64> = logs.iter().map(|log| log.source.size).sum();
        let share = size.map(|size| format!(" ({}%)", (100 * read / size.max(1)).min(100)));
        let text = format!("Read {lines}{}", share.unwrap_or_default());
        // Ignore write errors, so that a failure to show progress does not stop the report.
        let _ = match self.is_terminal {
            true => write!(io::stderr(), "{ERASE}{text}"),
            false => writeln!(io::stderr(), "{text}"),
        };
        self.is_drawn = self.is_terminal;
        self.due = now + Duration::from_millis(if self.is_terminal { 200 } else { 10_000 });
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.is_drawn {
            let _ = write!(io::stderr(), "{ERASE}");
        }
    }
}
