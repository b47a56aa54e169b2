//! The thread that writes the log, so that no request waits for a disk or a reader.

use std::{
    fs::{self, File},
    io::{self, Write},
    mem,
    path::Path,
    sync::{Arc, Condvar, Mutex, PoisonError},
    thread,
    time::Duration,
};
use tower_weir::__sidecar::Throttle;

use crate::{
    error::BoxError,
    settings::{Destination, Latest},
    sync::lock,
};

/// Lines that would take the backlog beyond this are dropped, and counted.
const MAX_BACKLOG: usize = 4 << 20;

/// Lines are written in batches, since waking the thread for each line would cost more than writing the line.
const WRITE_EVERY: Duration = Duration::from_millis(20);

pub(crate) struct AccessLog {
    pub(super) latest: Latest,
    backlog: Mutex<Backlog>,
    changed: Condvar,
}

#[derive(Default)]
struct Backlog {
    lines: Vec<u8>,
    is_writing: bool,
    has_dropped: bool,
    wants_reopening: bool,
}

type Sink = Box<dyn Write + Send>;

impl AccessLog {
    pub(crate) fn start(destination: &Destination, latest: &Latest) -> Result<Arc<Self>, BoxError> {
        let sink = match destination {
            // Opening a named pipe blocks until it has a reader, so leave that to the writer thread.
            Destination::File(path) if is_special(path) => None,
            _ => Some(open(destination).map_err(|error| {
                format!("cannot write the access log to {destination}: {error}")
            })?),
        };
        let log = Arc::new(Self {
            latest: latest.clone(),
            backlog: Mutex::default(),
            changed: Condvar::new(),
        });
        let (writer, destination) = (log.clone(), destination.clone());
        (thread::Builder::new().name("access-log".into()))
            .spawn(move || writer.write(&destination, sink))?;
        Ok(log)
    }

    pub(super) fn push(&self, line: &[u8]) {
        let mut backlog = lock(&self.backlog);
        if backlog.lines.len() + line.len() >= MAX_BACKLOG {
            backlog.has_dropped = true;
            return count_dropped(1);
        }
        backlog.lines.extend_from_slice(line);
        backlog.lines.push(b'\n');
        if !mem::replace(&mut backlog.is_writing, true) {
            self.changed.notify_all();
        }
    }

    /// Reopens the log by its path, so that after logrotate later lines go to the new file.
    pub(crate) fn reopen(&self) {
        lock(&self.backlog).wants_reopening = true;
    }

    /// Blocks until the backlog is written, for at most `patience`.
    pub(crate) fn flush(&self, patience: Duration) {
        drop((self.changed).wait_timeout_while(lock(&self.backlog), patience, |it| it.is_writing));
    }

    fn write(&self, destination: &Destination, mut sink: Option<Sink>) {
        let (warning, mut lines) = (Throttle::new(Duration::from_secs(60)), Vec::new());
        loop {
            let waiting = self
                .changed
                .wait_while(lock(&self.backlog), |it| !it.is_writing);
            let mut backlog = waiting.unwrap_or_else(PoisonError::into_inner);
            if backlog.lines.is_empty() {
                backlog.is_writing = false;
                self.changed.notify_all();
                continue;
            }
            mem::swap(&mut backlog.lines, &mut lines);
            let (reopens, has_dropped) = (
                mem::take(&mut backlog.wants_reopening),
                mem::take(&mut backlog.has_dropped),
            );
            drop(backlog);

            let current = sink
                .take()
                .filter(|_| !reopens)
                .map_or_else(|| open(destination), Ok);
            let written = current
                .and_then(|mut to| to.write_all(&lines).and_then(|()| to.flush()).map(|()| to));
            match written {
                Ok(current) => sink = Some(current),
                Err(error) => {
                    count_dropped(lines.iter().filter(|&&byte| byte == b'\n').count());
                    if warning.is_due() {
                        tracing::warn!(%error, "cannot write the access log; lines are dropped");
                    }
                }
            }
            if has_dropped && warning.is_due() {
                tracing::warn!("the access log is read too slowly; lines were dropped");
            }
            lines.clear();
            thread::sleep(WRITE_EVERY);
        }
    }
}

fn count_dropped(lines: usize) {
    metrics::counter!("weir_access_log_dropped_total").increment(lines as u64);
}

fn is_special(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|it| !it.is_file() && !it.is_dir())
}

fn open(destination: &Destination) -> io::Result<Sink> {
    Ok(match destination {
        Destination::Stdout => Box::new(io::stdout()),
        Destination::File(path) => Box::new(File::options().append(true).create(true).open(path)?),
    })
}
