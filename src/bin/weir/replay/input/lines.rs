//! Lines of a bounded length.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use crate::replay::record::Fault;

pub(super) struct Lines {
    bytes: BufReader<Box<dyn Read>>,
    /// The length of the last line, if it was borrowed from the buffer. The next call consumes
    /// that many bytes.
    lent: usize,
    /// A copy of a line that crossed the end of the buffer.
    joined: Vec<u8>,
    end: u8,
}

impl Lines {
    pub(super) fn new(mut bytes: Box<dyn Read>) -> io::Result<Self> {
        let mut start = Vec::new();
        (bytes.by_ref().take(Fault::MAX_LINE as u64)).read_to_end(&mut start)?;
        let end = line_end(&start);
        Ok(Self {
            bytes: BufReader::with_capacity(
                Fault::MAX_LINE,
                Box::new(Cursor::new(start).chain(bytes)),
            ),
            lent: 0,
            joined: Vec::new(),
            end,
        })
    }

    /// The next line, without its terminator. A line that is too long is truncated to one
    /// byte over the limit.
    pub(super) fn next(&mut self) -> io::Result<Option<&[u8]>> {
        let end = self.end;
        self.bytes.consume(std::mem::take(&mut self.lent));
        if let Some(length) = memchr::memchr(end, self.bytes.buffer()) {
            self.lent = length + 1;
            return Ok(Some(&self.bytes.buffer()[..length]));
        }
        self.joined.clear();
        let mut limited = self.bytes.by_ref().take(Fault::MAX_LINE as u64 + 1);
        if limited.read_until(end, &mut self.joined)? == 0 {
            return Ok(None);
        }
        let is_whole = self.joined.pop_if(|&mut last| last == end).is_some();
        if !is_whole && self.joined.len() > Fault::MAX_LINE {
            self.bytes.skip_until(end)?;
        }
        Ok(Some(&self.joined))
    }
}

/// The line terminator: CR if the `start` of the log has CRs between its lines and no LF, and otherwise LF.
fn line_end(start: &[u8]) -> u8 {
    let start = start.trim_ascii();
    if start.contains(&b'\r') && !start.contains(&b'\n') {
        b'\r'
    } else {
        b'\n'
    }
}
