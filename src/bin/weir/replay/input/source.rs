//! A log's bytes: a file or a stream, plain or gzipped.

use std::{
    cell::Cell,
    collections::HashSet,
    fs::{self, File},
    io::{self, Cursor, ErrorKind, Read},
    path::{Path, PathBuf},
    rc::Rc,
};

use flate2::read::MultiGzDecoder;

use crate::view::words::Clean;

/// How many bytes at the start of a stream are buffered, so that they can be read twice.
const HEAD: u64 = 8 << 20;

pub(super) struct Source {
    pub(super) name: String,
    /// `None` for standard input, a pipe and the like.
    pub(super) size: Option<u64>,
    path: PathBuf,
    /// A stream that has been previewed, set up to be read again from its start.
    stream: Option<Box<dyn Read>>,
    pub(super) meter: Rc<Meter>,
}

#[derive(Default)]
pub(super) struct Meter {
    /// The bytes read, before any are decompressed.
    pub(super) read: Cell<u64>,
    /// Whether the gzip data was truncated or corrupt.
    pub(super) is_damaged: Cell<bool>,
}

impl Source {
    /// Checks every path before any log is read.
    pub(super) fn all(paths: &[PathBuf]) -> Result<Vec<Self>, String> {
        let mut seen = HashSet::new();
        let source = |path: &PathBuf| {
            let (name, size) = describe(path)?;
            if !seen.insert(fs::canonicalize(path).unwrap_or_else(|_| path.clone())) {
                return Err(format!(
                    "{name} is named twice, and would count twice; name it once"
                ));
            }
            Ok(Self {
                name,
                size,
                path: path.clone(),
                stream: None,
                meter: Rc::default(),
            })
        };
        paths.iter().map(source).collect()
    }

    /// Reads from the start, and leaves the source ready to be read again. For a stream, only the first
    /// `HEAD` bytes are returned.
    pub(super) fn preview(&mut self) -> io::Result<Box<dyn Read>> {
        let mut bytes = self.connect()?;
        if self.size.is_some() {
            return Ok(bytes);
        }
        let mut head = Vec::new();
        bytes.by_ref().take(HEAD).read_to_end(&mut head)?;
        let head = Cursor::new(Rc::<[u8]>::from(head));
        self.stream = Some(Box::new(head.clone().chain(bytes)));
        Ok(Box::new(head))
    }

    pub(super) fn open(&mut self) -> io::Result<Box<dyn Read>> {
        self.stream.take().map_or_else(|| self.connect(), Ok)
    }

    fn connect(&self) -> io::Result<Box<dyn Read>> {
        let raw: Box<dyn Read> = match is_stdin(&self.path) {
            true => Box::new(io::stdin()),
            false => Box::new(File::open(&self.path)?),
        };
        self.meter.read.set(0);
        let (mut raw, mut magic) = (Metered(raw, self.meter.clone()), Vec::new());
        raw.by_ref().take(3).read_to_end(&mut magic)?;
        Ok(match magic[..] {
            [0x1f, 0x8b, _] => {
                let decoder = MultiGzDecoder::new(Cursor::new(magic).chain(raw));
                Box::new(Salvage(Some(decoder), self.meter.clone()))
            }
            // Skip a UTF-8 byte-order mark.
            [0xef, 0xbb, 0xbf] => Box::new(raw),
            _ => Box::new(Cursor::new(magic).chain(raw)),
        })
    }
}

fn is_stdin(path: &Path) -> bool {
    path.as_os_str() == "-"
}

fn describe(path: &Path) -> Result<(String, Option<u64>), String> {
    if is_stdin(path) {
        return Ok(("standard input".to_owned(), None));
    }
    let name = Clean(path.display()).to_string();
    match fs::metadata(path) {
        Ok(found) if found.is_dir() => Err(format!("{name} is a folder; name the logs in it")),
        Ok(found) => Ok((name, found.is_file().then_some(found.len()))),
        Err(error) => Err(format!("cannot read {name}: {error}")),
    }
}

struct Metered(Box<dyn Read>, Rc<Meter>);

impl Read for Metered {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        self.1.read.update(|read| read + count as u64);
        Ok(count)
    }
}

/// Treats truncated or corrupt gzip data as the end of the file, so that the lines before it are still used.
struct Salvage<R>(Option<R>, Rc<Meter>);

impl<R: Read> Read for Salvage<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        use ErrorKind::{InvalidData, InvalidInput, UnexpectedEof};
        match self.0.as_mut().map_or(Ok(0), |it| it.read(buffer)) {
            Err(error) if matches!(error.kind(), InvalidData | InvalidInput | UnexpectedEof) => {
                self.0 = None;
                self.1.is_damaged.set(true);
                Ok(0)
            }
            other => other,
        }
    }
}
