//! Requests that wait for any earlier ones.

use std::{collections::BTreeMap, mem, net::IpAddr};

use crate::replay::{
    record::{Fault, Micros, Record, SECOND},
    traffic::Batch,
};

/// Beyond this, the oldest go early, as if the window were shorter.
const MAX_BYTES: usize = 128 << 20;

/// What goes to the runs at a time.
const BATCH_BYTES: usize = 128 << 10;

/// `send` takes each batch, and says whether more are wanted.
pub(super) struct Held<F> {
    seconds: BTreeMap<u64, Batch>,
    bytes: usize,
    /// The time of the last request that was let go.
    pub(super) released: Micros,
    ready: Batch,
    send: F,
    pub(super) is_wanted: bool,
}

impl<F: FnMut(Batch) -> bool> Held<F> {
    pub(super) fn new(send: F) -> Self {
        Self {
            seconds: BTreeMap::new(),
            bytes: 0,
            released: 0,
            ready: Batch::default(),
            send,
            is_wanted: true,
        }
    }

    pub(super) fn add(
        &mut self,
        record: &Record,
        peer: (Option<IpAddr>, &[u8]),
        log: u32,
    ) -> Result<(), Fault> {
        let second = self.seconds.entry(record.time / SECOND).or_default();
        let before = second.bytes();
        second.pack(record, peer, log)?;
        self.bytes += second.bytes() - before;
        Ok(())
    }

    /// Lets go of every second that has ended by `time`.
    pub(super) fn release(&mut self, time: Micros) {
        while let Some(first) = self.seconds.first_entry()
            && (*first.key() < time / SECOND || self.bytes > MAX_BYTES)
        {
            let mut second = first.remove();
            self.bytes -= second.bytes();
            second.sort();
            for request in second.iter() {
                self.released = request.entry.time;
                self.ready.push(request);
                if self.ready.bytes() >= BATCH_BYTES {
                    self.flush();
                }
            }
        }
    }

    pub(super) fn finish(mut self) {
        self.release(Micros::MAX);
        self.flush();
    }

    fn flush(&mut self) {
        if self.ready.len() > 0 && self.is_wanted {
            self.is_wanted = (self.send)(mem::take(&mut self.ready));
        }
    }
}
