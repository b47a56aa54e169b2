//! Noticing that a file has changed, and that the change is complete.
//!
//! The file is looked up by its name each time. That sees an editor's rename and a swap of symbolic links
//! alike, on any file system.

use std::{
    fs,
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use tokio::time::{Instant, sleep};

use super::writers::Writers;
use crate::{descriptors::list_files, settings::files_of};

const LOOK_EVERY: Duration = Duration::from_millis(200);

/// How long a file must stay as it is before it is read.
const SETTLING_TIME: Duration = Duration::from_secs(1);

/// The same, if one seems to be open for writing. Setting a file's time looks like a write with no end.
const LONGEST_WAIT: Duration = Duration::from_secs(30);

pub(super) struct Watch {
    /// The configuration file, and then the files and folders that it names.
    paths: Vec<PathBuf>,
    writers: Writers,
    /// As the files were at the last look.
    stamps: Vec<Option<Stamp>>,
    /// When they last changed, if they have not been read since.
    changed: Option<Instant>,
}

/// It differs if the file's contents may.
#[derive(PartialEq)]
struct Stamp {
    target: PathBuf,
    len: u64,
    modified: Option<SystemTime>,
    /// A copy can keep the time of its original, but not these.
    #[cfg(unix)]
    inode: (u64, i64, i64),
}

impl Watch {
    pub(super) fn new(config: Option<PathBuf>) -> Self {
        let mut watch = Self {
            paths: config.into_iter().collect(),
            writers: Writers::default(),
            stamps: Vec::new(),
            changed: None,
        };
        watch.look();
        watch.changed = None;
        watch
    }

    /// Waits for a change, and gives what `read` makes of it. With no file, it waits for ever.
    pub(super) async fn next<T>(&mut self, read: impl AsyncFn() -> T) -> T {
        if self.paths.is_empty() {
            return std::future::pending().await;
        }
        loop {
            sleep(LOOK_EVERY).await;
            if self.look() {
                let found = read().await;
                if self.look() {
                    self.changed = None;
                    return found;
                }
            }
        }
    }

    /// Whether there is a change that has settled.
    fn look(&mut self) -> bool {
        if let Some(config) = self.paths.first()
            && self.stamps.first() != Some(&Stamp::of(config))
        {
            self.paths = files_of(config);
        }
        let files = self.paths.iter().flat_map(|path| list_files(path));
        let stamps: Vec<_> = files.map(|file| Stamp::of(&file)).collect();
        let is_open = self
            .writers
            .has_any(stamps.iter().flatten().map(|it| &*it.target));
        if stamps != self.stamps {
            (self.stamps, self.changed) = (stamps, Some(Instant::now()));
        }
        let wait = if is_open { LONGEST_WAIT } else { SETTLING_TIME };
        self.changed.is_some_and(|at| at.elapsed() >= wait)
    }
}

impl Stamp {
    fn of(path: &Path) -> Option<Self> {
        let (target, file) = (fs::canonicalize(path).ok()?, fs::metadata(path).ok()?);
        Some(Self {
            target,
            len: file.len(),
            modified: file.modified().ok(),
            #[cfg(unix)]
            inode: {
                use std::os::unix::fs::MetadataExt;
                (file.ino(), file.ctime(), file.ctime_nsec())
            },
        })
    }
}
