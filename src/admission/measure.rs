//! An item of a bill whose true cost is read from the response, however that ends.

use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;
use http_body::Frame;

use super::bill::Bill;
use crate::{http::cost::Reader, telemetry};

pub(super) struct Measure {
    /// `None` once the item has been settled.
    bill: Option<Arc<Bill>>,
    item: usize,
    reader: Reader,
}

impl Measure {
    /// One for each item whose rule has sources of costs.
    pub(super) fn all(bill: &Arc<Bill>) -> Vec<Self> {
        let measure = |(item, sources)| Self {
            bill: Some(bill.clone()),
            item,
            reader: Reader::new(sources),
        };
        let sources = bill.items().iter().map(|it| it.limit.sources.as_ref());
        let each = sources
            .enumerate()
            .filter_map(|(item, it)| Some((item, it?)));
        each.map(measure).collect()
    }

    pub(super) fn reads_text(&self) -> bool {
        self.reader.reads_text()
    }

    /// False if it is done, and needs no frames. A request that the head has made free stays so.
    pub(super) fn read_head(&mut self, headers: &HeaderMap) -> bool {
        self.bill.take_if(|bill| bill.items()[self.item].due() == 0);
        self.reader.read_head(headers);
        if !self.reader.needs_body() {
            self.settle(true);
        }
        self.bill.is_some()
    }

    #[inline]
    pub(super) fn read_frame(&mut self, frame: &Frame<Bytes>) {
        self.reader.read_frame(frame);
    }

    pub(super) fn settle(&mut self, has_ended: bool) {
        if let Some(bill) = self.bill.take() {
            let item = &bill.items()[self.item];
            let reading = self.reader.reading(item.due(), has_ended);
            // A rule that is rehearsed has two items.
            if bill.set_due(self.item, reading.cost)
                && reading.is_guess
                && item.limit.rehearsal.is_none()
            {
                telemetry::cost_guessed(&item.limit.options.name);
            }
        }
    }
}

impl Drop for Measure {
    fn drop(&mut self) {
        self.settle(false);
    }
}
