//! From one response's head and frames to a cost.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, header::CONTENT_LENGTH};
use http_body::Frame;

use super::{Place, Sources, coding::Decoder, events::Text, json::Findings};
use crate::http::field;

/// A stream's final figure can be followed by up to this many events that only say that the stream is over.
const CLOSING_EVENTS: u64 = 2;

pub(crate) struct Reader {
    sources: Arc<Sources>,
    /// Set when the head is read, if any source is in the body.
    decoder: Option<Decoder>,
    /// The sum of the costs found in headers and trailers.
    stated: Option<u64>,
    has_trailer: bool,
    bytes: u64,
    length: Option<u64>,
}

/// What a request turned out to cost.
pub(crate) struct Reading {
    pub(crate) cost: u64,
    /// Whether a figure was missing, so that the cost is based on the estimate or on the number of events.
    pub(crate) is_guess: bool,
}

impl Reader {
    pub(crate) fn new(sources: &Arc<Sources>) -> Self {
        Self {
            sources: sources.clone(),
            decoder: None,
            stated: None,
            has_trailer: false,
            bytes: 0,
            length: None,
        }
    }

    pub(crate) fn reads_text(&self) -> bool {
        !self.sources.fields.is_empty()
    }

    /// Whether anything is to be read after the head.
    pub(crate) fn needs_body(&self) -> bool {
        (self.sources.places.iter()).any(|it| !matches!(it, Place::Header(_)))
    }

    pub(crate) fn read_head(&mut self, headers: &HeaderMap) {
        self.length = field::whole_number(headers, &CONTENT_LENGTH);
        self.decoder = (self.reads_text()).then(|| Decoder::new(headers, Text::new(&self.sources)));
        self.read_fields(headers, false);
    }

    #[inline]
    pub(crate) fn read_frame(&mut self, frame: &Frame<Bytes>) {
        if let Some(data) = frame.data_ref() {
            self.bytes += data.len() as u64;
            self.decoder.iter_mut().for_each(|it| it.read(data));
        } else if let Some(trailers) = frame.trailers_ref() {
            self.read_fields(trailers, true);
        }
    }

    /// Adds the costs in a head or in trailers. A gRPC call that sends no message has its trailers
    /// in the head, so trailers are looked for there too.
    fn read_fields(&mut self, fields: &HeaderMap, are_trailers: bool) {
        let is_only_head = fields.contains_key("grpc-status");
        for place in &self.sources.places {
            let cost = match place {
                Place::Header(name) if !are_trailers => field::cost(fields, name),
                Place::Trailer(name) if are_trailers || is_only_head => field::cost(fields, name),
                _ => None,
            };
            self.has_trailer |= cost.is_some() && matches!(place, Place::Trailer(_));
            self.stated = sum([self.stated, cost]);
        }
    }

    /// The cost, from what has been read. `has_ended` is false if the body was dropped or failed
    /// before its end.
    pub(crate) fn reading(&self, estimate: u64, has_ended: bool) -> Reading {
        let Findings {
            values,
            events,
            last_with_value,
        } = self
            .decoder
            .as_ref()
            .map(Decoder::findings)
            .copied()
            .unwrap_or_default();
        let places = &self.sources.places;
        let figure = sum(values.into_iter().chain([self.stated]));
        // A server drops a body as soon as it has sent `Content-Length` bytes, without polling for the end.
        let is_whole = has_ended || self.length == Some(self.bytes);
        // Some streams open with a figure that is far from the final one. So if the body was cut
        // short, trust a figure only if it came after the first event and near the last.
        let since = events - last_with_value;
        let has_body_figure = values.iter().any(Option::is_some)
            && (is_whole || (last_with_value > 1 && since <= CLOSING_EVENTS));
        let is_final = places.iter().all(|place| match place {
            Place::Body(_) => has_body_figure,
            Place::Trailer(_) => self.has_trailer,
            Place::Header(_) | Place::Bytes => true,
        });
        let (cost, is_guess) = match figure {
            Some(figure) if is_final => (figure, false),
            Some(figure) => (estimate.max(figure.saturating_add(since)), true),
            None if *places == [Place::Bytes] => (0, false),
            None => (estimate.max(events), true),
        };
        let bytes = if places.contains(&Place::Bytes) {
            self.bytes
        } else {
            0
        };
        Reading {
            cost: cost.saturating_add(bytes),
            is_guess,
        }
    }
}

fn sum(figures: impl IntoIterator<Item = Option<u64>>) -> Option<u64> {
    figures.into_iter().flatten().reduce(u64::saturating_add)
}
