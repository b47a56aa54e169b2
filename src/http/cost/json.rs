//! Finding numbers in JSON that arrives in pieces.
//!
//! Streaming parsers buffer each string whole, and one string can be most of a response. This
//! scanner keeps only the start of a string. It does not check the syntax, so the worst that bad
//! JSON can cause is a wrong or missing number.

use std::mem;

use memchr::{memchr3, memmem::Finder};
use smallvec::SmallVec;

use crate::http::field::rounded_up;

const MAX_NAMES: usize = 8;
const MAX_NAME: usize = 64;

/// The longest name or number that is read. A name can be written in escapes of six bytes each.
const MAX_TEXT: usize = 6 * MAX_NAME;

/// Nothing is found deeper than this.
const MAX_DEPTH: usize = 128;

/// A bit set of positions in the paths. Each path has [`MAX_NAMES`] bits, and its first name is the lowest.
type Positions = u64;

/// The paths to look for.
#[derive(Default)]
pub(super) struct Fields {
    /// Each distinct name, and its positions in the paths.
    names: Vec<(Box<[u8]>, Positions)>,
    firsts: Positions,
    lasts: Positions,
    last_names: Vec<Finder<'static>>,
}

impl Fields {
    pub(super) const MAX: usize = Positions::BITS as usize / MAX_NAMES;

    pub(super) fn can_find(path: &str) -> bool {
        let is_name = |name: &str| {
            (1..=MAX_NAME).contains(&name.len()) && name.bytes().all(|it| matches!(it, b' '..=b'~'))
        };
        path.split('.').count() <= MAX_NAMES && path.split('.').all(is_name)
    }

    /// Each of `paths` must pass [`can_find`](Self::can_find).
    pub(super) fn new<'a>(paths: impl Iterator<Item = &'a str>) -> Self {
        let mut fields = Self::default();
        for (index, path) in paths.take(Self::MAX).enumerate() {
            let (first, mut last) = (1 << (index * MAX_NAMES), 0);
            for (depth, name) in path.split('.').map(str::as_bytes).enumerate() {
                last = first << depth;
                match fields.names.iter_mut().find(|it| *it.0 == *name) {
                    Some((_, positions)) => *positions |= last,
                    None => fields.names.push((name.into(), last)),
                }
            }
            fields.firsts |= first;
            fields.lasts |= last;
            let last_name = path.rsplit('.').next().unwrap_or(path);
            fields.last_names.push(Finder::new(last_name).into_owned());
        }
        fields
    }

    pub(super) fn is_empty(&self) -> bool {
        self.firsts == 0
    }

    /// Whether any of the fields could be in `text`, which must have no escapes.
    #[inline]
    pub(super) fn may_be_in(&self, text: &[u8]) -> bool {
        self.last_names.iter().any(|name| name.find(text).is_some())
    }

    #[inline]
    fn positions_of(&self, name: &[u8]) -> Positions {
        (self.names.iter().find(|it| *it.0 == *name)).map_or(0, |it| it.1)
    }
}

/// What has been found in a body so far.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Findings {
    /// The last value of each field.
    pub(super) values: [Option<u64>; Fields::MAX],
    /// How many events have begun.
    pub(super) events: u64,
    /// The number of the last event that had a value, counting from 1.
    pub(super) last_with_value: u64,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Within {
    #[default]
    Structure,
    String,
    /// Right after a backslash.
    Escape,
    /// In a number that is the value of a wanted field.
    Number,
}

#[derive(Default)]
pub(super) struct Scanner {
    pub(super) findings: Findings,
    /// Whether the scanner counts events itself, as each object at the top level or in a top-level
    /// array. Otherwise the caller counts them.
    pub(super) counts_events: bool,
    within: Within,
    /// For each open object or array, the positions in the paths that its own path matches. An
    /// array matches none.
    open: SmallVec<[Positions; 8]>,
    /// The nesting depth. It can exceed the length of `open`, which stops growing at `MAX_DEPTH`.
    depth: usize,
    is_in_array: bool,
    /// The positions of the last string in the paths, in case that string turns out to be a name.
    name: Positions,
    /// The positions that the next value's path matches.
    value: Positions,
    /// The string or number read so far, if it has an escape or is split across pieces. A length of
    /// `MAX_TEXT + 1` marks it as too long.
    text: SmallVec<[u8; 24]>,
}

impl Scanner {
    pub(super) fn scan(&mut self, fields: &Fields, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let read = match self.within {
                Within::Structure => self.scan_structure(fields, bytes),
                Within::String => self.scan_string(fields, bytes),
                Within::Number => self.scan_number(fields, bytes),
                Within::Escape => {
                    self.keep(&bytes[..1]);
                    self.within = Within::String;
                    1
                }
            };
            bytes = &bytes[read..];
        }
    }

    /// Forgets any unfinished value, so that the next one begins at the top level.
    pub(super) fn restart(&mut self) {
        (self.within, self.depth, self.name, self.value) = (Within::Structure, 0, 0, 0);
        self.open.clear();
        self.text.clear();
    }

    /// Like the other `scan_` methods, this returns how many bytes it has read.
    #[inline]
    fn scan_structure(&mut self, fields: &Fields, bytes: &[u8]) -> usize {
        let mut at = 0;
        while let Some(&byte) = bytes.get(at) {
            at += 1;
            match byte {
                b'"' => {
                    (self.within, self.value) = (Within::String, 0);
                    at += self.scan_string(fields, &bytes[at..]);
                    if self.within != Within::Structure {
                        break;
                    }
                }
                b':' => {
                    let parent = self.open.get(self.depth.wrapping_sub(1));
                    self.value =
                        parent.map_or(0, |it| it << 1 | fields.firsts) & mem::take(&mut self.name);
                }
                b'{' | b'[' => self.enter(byte == b'['),
                b'}' | b']' => {
                    (self.depth, self.value) = (self.depth.saturating_sub(1), 0);
                    self.open.truncate(self.depth);
                }
                b' ' | b'\t' | b'\r' | b'\n' => {}
                b'0'..=b'9' if self.value & fields.lasts != 0 => {
                    self.within = Within::Number;
                    return at - 1;
                }
                _ => self.value = 0,
            }
        }
        at
    }

    #[inline]
    fn enter(&mut self, is_array: bool) {
        if self.depth == 0 {
            self.is_in_array = is_array;
        }
        if self.counts_events && !is_array && self.depth == usize::from(self.is_in_array) {
            self.findings.events += 1;
        }
        let reached = mem::take(&mut self.value);
        if self.depth < MAX_DEPTH {
            self.open.push(if is_array { 0 } else { reached });
        }
        self.depth = self.depth.saturating_add(1);
    }

    #[inline]
    fn scan_string(&mut self, fields: &Fields, bytes: &[u8]) -> usize {
        let Some(end) = memchr3(b'"', b'\\', b'\n', bytes) else {
            self.keep(bytes);
            return bytes.len();
        };
        match bytes[end] {
            b'"' if self.text.is_empty() => {
                (self.within, self.name) = (Within::Structure, fields.positions_of(&bytes[..end]));
            }
            b'"' => {
                self.keep(&bytes[..end]);
                self.within = Within::Structure;
                self.name = unescaped(&self.text).map_or(0, |name| fields.positions_of(&name));
                self.text.clear();
            }
            b'\\' => {
                self.keep(&bytes[..=end]);
                self.within = Within::Escape;
            }
            // A JSON string cannot hold a line break, so this line was cut short and the next
            // starts a new value.
            _ => self.restart(),
        }
        end + 1
    }

    fn scan_number(&mut self, fields: &Fields, bytes: &[u8]) -> usize {
        let is_part = |byte: &&u8| matches!(byte, b'0'..=b'9' | b'.' | b'e' | b'E' | b'+' | b'-');
        let read = bytes.iter().take_while(is_part).count();
        self.keep(&bytes[..read]);
        if read < bytes.len() {
            let matched = mem::take(&mut self.value) & fields.lasts;
            if let Some(number) = rounded_up(&self.text).filter(|_| self.text.len() <= MAX_TEXT) {
                for (value, path) in self.findings.values.iter_mut().zip(matched.to_le_bytes()) {
                    *value = if path == 0 { *value } else { Some(number) };
                }
                self.findings.last_with_value = self.findings.events;
            }
            self.within = Within::Structure;
            self.text.clear();
        }
        read
    }

    fn keep(&mut self, bytes: &[u8]) {
        let room = (MAX_TEXT + 1).saturating_sub(self.text.len());
        self.text.extend_from_slice(&bytes[..room.min(bytes.len())]);
    }
}

/// Decodes the escapes in `text`. `None` if it cannot be a name in a path.
fn unescaped(mut text: &[u8]) -> Option<SmallVec<[u8; MAX_NAME]>> {
    let mut name = SmallVec::new();
    while let Some((&byte, rest)) = text.split_first() {
        let (byte, rest) = match (byte, rest) {
            (b'\\', [byte @ (b'"' | b'\\' | b'/'), rest @ ..]) => (*byte, rest),
            (b'\\', [b'u', b'0', b'0', high, low, rest @ ..]) => {
                let digit = |it: &u8| char::from(*it).to_digit(16);
                ((16 * digit(high)? + digit(low)?) as u8, rest)
            }
            (b'\\', _) => return None,
            plain => plain,
        };
        if name.len() == MAX_NAME {
            return None;
        }
        name.push(byte);
        text = rest;
    }
    Some(name)
}
