//! Reading a body that is compressed.

use std::{io::Write, time::Duration};

use flate2::write::{MultiGzDecoder, ZlibDecoder};
use http::{
    HeaderMap, HeaderValue,
    header::{ACCEPT_ENCODING, CONTENT_ENCODING},
};

use super::{events::Text, json::Findings};
use crate::{http::field::set, throttle::Throttle};

const READABLE: [&str; 4] = ["identity", "gzip", "x-gzip", "deflate"];

/// Takes the codings that cannot be read here out of a request's `Accept-Encoding`. Otherwise a client
/// could hide its costs by asking for one.
pub(crate) fn accept_readable(headers: &mut HeaderMap) {
    let is_readable = |item: &&str| {
        let name = item.split(';').next().unwrap_or_default().trim();
        READABLE.iter().any(|it| name.eq_ignore_ascii_case(it))
    };
    let lines = headers.get_all(ACCEPT_ENCODING).iter();
    let items: Vec<&str> =
        (lines.flat_map(|line| line.to_str().unwrap_or_default().split(','))).collect();
    if !items.iter().all(is_readable) {
        let kept: Vec<&str> = items
            .into_iter()
            .filter(is_readable)
            .map(str::trim)
            .collect();
        let value = HeaderValue::try_from(kept.join(", "))
            .ok()
            .filter(|it| !it.is_empty());
        set(
            headers,
            ACCEPT_ENCODING,
            value.unwrap_or(HeaderValue::from_static("identity")),
        );
    }
}

/// A copy of each frame is decoded, in a buffer of fixed size.
pub(super) enum Decoder {
    Plain(Box<Text>),
    Gzip(Box<MultiGzDecoder<Text>>),
    Deflate(Box<ZlibDecoder<Text>>),
    /// It reads no more.
    Stopped(Box<Findings>),
}

impl Decoder {
    /// For a response with `headers`.
    pub(super) fn new(headers: &HeaderMap, text: Text) -> Self {
        let coding = headers
            .get(CONTENT_ENCODING)
            .map(|it| it.as_bytes().to_ascii_lowercase());
        match coding.as_deref().map(<[u8]>::trim_ascii) {
            None | Some(b"" | b"identity") => Self::Plain(Box::new(text)),
            Some(b"gzip" | b"x-gzip") => Self::Gzip(Box::new(MultiGzDecoder::new(text))),
            Some(b"deflate") => Self::Deflate(Box::new(ZlibDecoder::new(text))),
            Some(_) => {
                static WARNING: Throttle = Throttle::new(Duration::from_secs(60));
                if WARNING.is_due() {
                    tracing::warn!(
                        "a response is compressed in a way that was not asked for, so its cost cannot be read; only gzip and deflate can"
                    );
                }
                Self::Stopped(Box::default())
            }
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
            *self = Self::Stopped(Box::new(*self.findings()));
        }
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
