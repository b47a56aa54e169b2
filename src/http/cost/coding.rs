//! Reading a body that is compressed.

use std::{io::Write, time::Duration};

use flate2::write::{MultiGzDecoder, ZlibDecoder};
use http::{
    HeaderMap, HeaderValue,
    header::{ACCEPT_ENCODING, CONTENT_ENCODING},
};

use super::{events::Text, json::Findings};
use crate::{http::field::set, throttle::Throttle};

/// Restricts a request's `Accept-Encoding` to gzip or identity. Otherwise a client could hide its
/// costs by asking for a coding that cannot be decoded here. Deflate is left out because servers
/// disagree on its format.
pub(crate) fn accept_readable(headers: &mut HeaderMap) {
    let is_gzip = |item: &str| {
        let (name, weight) = item.split_once(';').unwrap_or((item, "q=1"));
        let weight = weight
            .split_once('=')
            .and_then(|it| it.1.trim().parse::<f32>().ok());
        name.trim().eq_ignore_ascii_case("gzip") && weight.is_some_and(|it| it > 0.0)
    };
    if headers.contains_key(ACCEPT_ENCODING) {
        let lines = headers.get_all(ACCEPT_ENCODING).iter();
        let mut items = lines.flat_map(|line| line.to_str().unwrap_or_default().split(','));
        let coding = if items.any(is_gzip) {
            "gzip"
        } else {
            "identity"
        };
        set(headers, ACCEPT_ENCODING, HeaderValue::from_static(coding));
    }
}

/// Decodes a copy of each frame, using a buffer of fixed size.
pub(super) enum Decoder {
    Plain(Box<Text>),
    Gzip(Box<MultiGzDecoder<Text>>),
    Deflate(Box<ZlibDecoder<Text>>),
    /// The coding is unknown or the data is corrupt, so nothing more is read. This keeps what was
    /// found so far.
    Stopped(Box<Findings>),
}

impl Decoder {
    /// Chooses the decoder by the `Content-Encoding` in a response's `headers`.
    pub(super) fn new(headers: &HeaderMap, text: Text) -> Self {
        let coding = headers
            .get(CONTENT_ENCODING)
            .map(|it| it.as_bytes().to_ascii_lowercase());
        match coding.as_deref().map(<[u8]>::trim_ascii) {
            None | Some(b"" | b"identity") => Self::Plain(Box::new(text)),
            Some(b"gzip" | b"x-gzip") => Self::Gzip(Box::new(MultiGzDecoder::new(text))),
            Some(b"deflate") => Self::Deflate(Box::new(ZlibDecoder::new(text))),
            Some(_) => Self::stopped(Findings::default()),
        }
    }

    pub(super) fn read(&mut self, bytes: &[u8]) {
        let decode = |decoder: &mut dyn Write| decoder.write_all(bytes).and(decoder.flush());
        let result = match self {
            Self::Plain(text) => return text.read(bytes),
            Self::Gzip(decoder) => decode(decoder),
            Self::Deflate(decoder) => decode(decoder),
            Self::Stopped(_) => return,
        };
        if result.is_err() {
            *self = Self::stopped(*self.findings());
        }
    }

    fn stopped(findings: Findings) -> Self {
        static WARNING: Throttle = Throttle::new(Duration::from_secs(60));
        if WARNING.is_due() {
            tracing::warn!("a response's cost cannot be read, as it is not valid gzip or deflate");
        }
        Self::Stopped(Box::new(findings))
    }

    pub(super) fn findings(&self) -> &Findings {
        match self {
            Self::Plain(text) => text.findings(),
            Self::Gzip(decoder) => decoder.get_ref().findings(),
            Self::Deflate(decoder) => decoder.get_ref().findings(),
            Self::Stopped(findings) => findings,
        }
    }
}
