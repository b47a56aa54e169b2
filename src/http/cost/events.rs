//! Telling JSON from server-sent events, and finding the data of those.

use std::{io, sync::Arc};

use memchr::{memchr2, memchr3};

use super::{
    Sources,
    json::{Fields, Findings, Scanner},
};

/// A body's text, once it is no longer compressed.
pub(super) struct Text {
    sources: Arc<Sources>,
    scanner: Scanner,
    at: At,
    /// Whether the event so far has a `data` line.
    has_data: bool,
    /// If so, a line feed that comes next ends no further line.
    is_after_return: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum At {
    /// The first character tells the format, as servers do not always name it rightly.
    Start,
    Json,
    /// This many bytes into a line, all of which match [`DATA`].
    Field(usize),
    Data,
    OtherLine,
}

const DATA: &[u8] = b"data:";

impl Text {
    pub(super) fn new(sources: &Arc<Sources>) -> Self {
        Self {
            sources: sources.clone(),
            scanner: Scanner::default(),
            at: At::Start,
            has_data: false,
            is_after_return: false,
        }
    }

    pub(super) fn findings(&self) -> &Findings {
        &self.scanner.findings
    }

    pub(super) fn read(&mut self, mut bytes: &[u8]) {
        let fields = &self.sources.fields;
        while let Some((&first, rest)) = bytes.split_first() {
            let was_after_return = std::mem::take(&mut self.is_after_return);
            match (self.at, first) {
                (At::Json, _) => return self.scanner.scan(fields, bytes),
                // Also a byte order mark, and the separator of RFC 7464.
                (At::Start, b' ' | b'\t' | b'\r' | b'\n' | 0xef | 0xbb | 0xbf | 0x1e) => {
                    bytes = rest
                }
                (At::Start, b'{' | b'[') => {
                    (self.at, self.scanner.counts_events) = (At::Json, true)
                }
                (At::Start, _) => self.at = At::Field(0),
                (_, b'\n') if was_after_return => bytes = rest,
                (at, b'\r' | b'\n') => {
                    if at == At::Field(0) {
                        self.has_data = false;
                        self.scanner.restart();
                    } else if at == At::Data {
                        self.scanner.scan(fields, b"\n");
                    }
                    (self.at, self.is_after_return, bytes) = (At::Field(0), first == b'\r', rest);
                }
                (At::Field(read), _) if first != DATA[read] => self.at = At::OtherLine,
                (At::Field(read), _) if read + 1 < DATA.len() => {
                    (self.at, bytes) = (At::Field(read + 1), rest)
                }
                (At::Field(_), _) => {
                    (self.at, bytes) = (At::Data, rest);
                    if !std::mem::replace(&mut self.has_data, true) {
                        self.scanner.findings.events += 1;
                        bytes = after_plain_event(fields, bytes).unwrap_or(bytes);
                    }
                }
                (At::Data | At::OtherLine, _) => {
                    let line;
                    (line, bytes) =
                        bytes.split_at(memchr2(b'\r', b'\n', bytes).unwrap_or(bytes.len()));
                    if self.at == At::Data {
                        self.scanner.scan(fields, line);
                    }
                }
            }
        }
    }
}

/// Most events are one line, arrive whole and name no field, so they need no scanning. If `bytes` begin with
/// the data of such an event, this gives them from the end of its line.
#[inline]
fn after_plain_event<'a>(fields: &Fields, bytes: &'a [u8]) -> Option<&'a [u8]> {
    let (line, rest) = bytes.split_at(memchr3(b'\r', b'\n', b'\\', bytes)?);
    let ends_event = rest.starts_with(b"\n\n") || rest.starts_with(b"\r\n\r");
    (ends_event && !fields.may_be_in(line)).then_some(rest)
}

/// For a decoder to write to.
impl io::Write for Text {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.read(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
