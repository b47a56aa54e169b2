//! Reading a request's true cost from its response, as the response streams to the client.
//!
//! A [`Reader`] sees each frame. It undoes any compression (`coding`), finds the data of server-sent
//! events (`events`), and picks numbers out of JSON (`json`). None of these keeps what it has read.

mod coding;
mod events;
mod json;
mod reader;

use std::{fmt, str::FromStr};

use http::HeaderName;

use self::json::Fields;
pub(crate) use self::{coding::accept_readable, reader::Reader};
use super::field::header_name;
use crate::{Error, error::Quoted};

/// A place in a response that tells what its request cost, for
/// [`Rule::adjust_from`](crate::Rule::adjust_from).
///
/// It can also be parsed from the text that a configuration file uses: `body:usage.total_tokens`,
/// `header:NAME`, `trailer:NAME` or `bytes`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CostSource(Place);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Place {
    Body(String),
    Header(HeaderName),
    Trailer(HeaderName),
    Bytes,
}

impl CostSource {
    /// A number in a JSON body, in the data of server-sent events, or in lines of JSON.
    ///
    /// `path` is field names joined by dots, and matches at any depth: `usage.total_tokens` also
    /// matches `response.usage.total_tokens`. If it matches several numbers, the last one is used,
    /// so running totals are not added up. A fraction is rounded up.
    ///
    /// # Errors
    ///
    /// Unless `path` is 1 to 8 names, each of 1 to 64 printable ASCII characters.
    pub fn body(path: &str) -> Result<Self, Error> {
        if !Fields::can_find(path) {
            return Err(Error::new(format!(
                "{} is not a path in JSON; write up to 8 names with dots between, as in \"usage.total_tokens\"",
                Quoted(path)
            )));
        }
        Ok(Self(Place::Body(path.to_owned())))
    }

    /// The number in a header.
    ///
    /// # Errors
    ///
    /// If `name` is not a header's name.
    pub fn header(name: &str) -> Result<Self, Error> {
        header_name(name).map(|name| Self(Place::Header(name)))
    }

    /// The number in a trailer, such as at the end of a gRPC stream.
    ///
    /// # Errors
    ///
    /// If `name` is not a header's name.
    pub fn trailer(name: &str) -> Result<Self, Error> {
        header_name(name).map(|name| Self(Place::Trailer(name)))
    }

    /// How many bytes of the body were passed on. A compressed body counts at its compressed size.
    pub fn bytes() -> Self {
        Self(Place::Bytes)
    }
}

impl FromStr for CostSource {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let (kind, name) = text.split_once(':').unwrap_or((text, ""));
        match (&*kind.trim().to_ascii_lowercase(), name.trim()) {
            ("body", path) => Self::body(path),
            ("header", name) => Self::header(name),
            ("trailer", name) => Self::trailer(name),
            ("bytes", "") => Ok(Self::bytes()),
            _ => Err(Error::new(format!(
                "{} is not a source of costs; write \"body:PATH\", \"header:NAME\", \"trailer:NAME\" or \"bytes\"",
                Quoted(text)
            ))),
        }
    }
}

/// Describes the source in words, such as `usage.total_tokens in the body`.
impl fmt::Display for CostSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Place::Body(path) => write!(f, "{path} in the body"),
            Place::Header(name) => write!(f, "the header {name}"),
            Place::Trailer(name) => write!(f, "the trailer {name}"),
            Place::Bytes => f.write_str("the bytes sent"),
        }
    }
}

/// One rule's sources, ready to be read.
pub(crate) struct Sources {
    places: Vec<Place>,
    fields: Fields,
}

impl Sources {
    pub(crate) fn check(sources: &[CostSource]) -> Result<(), Error> {
        let repeated = (1..sources.len()).find(|&at| sources[..at].contains(&sources[at]));
        match (sources.len(), repeated) {
            (1..=Fields::MAX, None) => Ok(()),
            (_, Some(at)) => Err(Error::new(format!(
                "{} would be counted twice; list it once",
                sources[at]
            ))),
            (count, _) => Err(Error::new(format!(
                "there are {count} sources of costs; give 1 to {}",
                Fields::MAX
            ))),
        }
    }

    pub(crate) fn new(sources: &[CostSource]) -> Self {
        let paths = sources.iter().filter_map(|source| match &source.0 {
            Place::Body(path) => Some(path.as_str()),
            _ => None,
        });
        Self {
            fields: Fields::new(paths),
            places: sources.iter().map(|source| source.0.clone()).collect(),
        }
    }
}
