//! Lines of a bounded length.

use std::io::{self, BufRead, BufReader, Read};

use crate::replay::record::Fault;

pub(super) struct Lines {
    bytes: BufReader<Box<dyn Read>>,
    /// The length of the last line, if that was lent from the buffer.
    lent: usize,
    /// A line that lay across the buffer's end.
    joined: Vec<u8>,
}

impl Lines {
    pub(super) fn new(bytes: Box<dyn Read>) -> Self {
        Self {
            bytes: BufReader::with_capacity(Fault::MAX_LINE, bytes),
            lent: 0,
            joined: Vec::new(),
        }
    }

    /// The next line, without its `\n`. One that is too long is cut a byte beyond the limit.
    pub(super) fn next(&mut self) -> io::Result<Option<&[u8]>> {
        self.bytes.consume(std::mem::take(&mut self.lent));
        if let Some(end) = memchr::memchr(b'\n', self.bytes.buffer()) {
            self.lent = end + 1;
            return Ok(Some(&self.bytes.buffer()[..end]));
        }
        self.joined.clear();
        let mut limited = self.bytes.by_ref().take(Fault::MAX_LINE as u64 + 1);
        if limited.read_until(b'\n', &mut self.joined)? == 0 {
            return Ok(None);
        }
        let is_whole = self.joined.pop_if(|&mut last| last == b'\n').is_some();
        if !is_whole && self.joined.len() > Fault::MAX_LINE {
            self.bytes.skip_until(b'\n')?;
        }
        Ok(Some(&self.joined))
    }
}
