//! Telling whether a body is JSON or server-sent events, and finding the data in each event.

use std::{io, sync::Arc};

use memchr::{memchr2, memchr3};

use super::{
    Sources,
    json::{Fields, Findings, Scanner},
};

/// Reads a body's text, after any decompression.
pub(super) struct Text {
    sources: Arc<Sources>,
    scanner: Scanner,
    at: At,
    /// Whether the event so far has a `data` line.
    has_data: bool,
    /// Whether the last byte was a carriage return. If so, a line feed that follows is part of the
    /// same line ending.
    is_after_return: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum At {
    /// The format is not known yet. The first character decides it, because servers do not always
    /// send the right content type.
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
                // Skip white space, a byte order mark, and the record separator of RFC 7464.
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

/// Skips an event that needs no scanning, as most do not: it is one line, has arrived whole, and
/// names none of `fields`. If `bytes` begin with the data of such an event, returns the bytes from
/// the end of that line on.
#[inline]
fn after_plain_event<'a>(fields: &Fields, bytes: &'a [u8]) -> Option<&'a [u8]> {
    let (line, rest) = bytes.split_at(memchr3(b'\r', b'\n', b'\\', bytes)?);
    let ends_event = rest.starts_with(b"\n\n") || rest.starts_with(b"\r\n\r");
    (ends_event && !fields.may_be_in(line)).then_some(rest)
}

/// Lets a decompressor write its output here.
impl io::Write for Text {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.read(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
