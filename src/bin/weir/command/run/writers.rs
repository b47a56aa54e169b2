//! Whether a program has begun to write a file, and has not closed it. Only Linux tells.

#[cfg(target_os = "linux")]
pub(super) use self::linux::Writers;

#[cfg(not(target_os = "linux"))]
#[derive(Default)]
pub(super) struct Writers;

#[cfg(not(target_os = "linux"))]
impl Writers {
    pub(super) fn has_any<'a>(&mut self, _: impl Iterator<Item = &'a std::path::Path>) -> bool {
        false
    }
}

#[cfg(target_os = "linux")]
mod linux {
    use std::{
        collections::{HashMap, HashSet},
        path::{Path, PathBuf},
    };

    use inotify::{EventMask, Inotify, WatchDescriptor, WatchMask};

    const EVENTS: WatchMask = WatchMask::MODIFY
        .union(WatchMask::CLOSE_WRITE)
        .union(WatchMask::MOVED_TO)
        .union(WatchMask::DELETE);

    #[derive(Default)]
    pub(crate) struct Writers {
        /// `None` until there is a file to watch, or if the system has no room for it.
        inotify: Option<Inotify>,
        watched: HashMap<WatchDescriptor, PathBuf>,
        unclosed: HashSet<PathBuf>,
    }

    impl Writers {
        /// `files` have no symbolic links in their paths. Each is watched from the first time it is given.
        pub(crate) fn has_any<'a>(&mut self, files: impl Iterator<Item = &'a Path>) -> bool {
            let files: Vec<_> = files.collect();
            for file in &files {
                // The folder sees a new file's first write. The file sees writes through another mount.
                file.ancestors().take(2).for_each(|path| self.watch(path));
            }
            self.read_events();
            self.unclosed.retain(|path| files.contains(&&**path));
            !self.unclosed.is_empty()
        }

        fn watch(&mut self, path: &Path) {
            self.inotify = self.inotify.take().or_else(|| Inotify::init().ok());
            if let Some(Ok(watch)) = self
                .inotify
                .as_ref()
                .map(|it| it.watches().add(path, EVENTS))
            {
                self.watched.insert(watch, path.to_owned());
            }
        }

        fn read_events(&mut self) {
            let mut buffer = [0; 4_096];
            while let Some(Ok(events)) = self.inotify.as_mut().map(|it| it.read_events(&mut buffer))
            {
                for event in events {
                    if event.mask.contains(EventMask::Q_OVERFLOW) {
                        self.unclosed.clear();
                    } else if event.mask.contains(EventMask::IGNORED) {
                        self.watched.remove(&event.wd);
                    } else if let Some(watched) = self.watched.get(&event.wd) {
                        let path = event
                            .name
                            .map_or_else(|| watched.clone(), |name| watched.join(name));
                        match event.mask.contains(EventMask::MODIFY) {
                            true => self.unclosed.insert(path),
                            false => self.unclosed.remove(&path),
                        };
                    }
                }
            }
        }
    }
}
