//! What one line of a log says, in any format.

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
};

use http::{HeaderName, Method, header::HOST};
use serde::Serialize;
use tower_weir::__sidecar::Input;

use super::format::Field;

/// Microseconds since the Unix epoch.
pub(super) type Micros = u64;

pub(super) const SECOND: Micros = 1_000_000;

/// A request as it was logged. A field that the line lacks is empty. One record is reused for every line.
#[derive(Default)]
pub(super) struct Record {
    pub(super) time: Micros,
    pub(super) status: u16,
    /// Whether the line has no status field.
    pub(super) lacks_status: bool,
    /// An address or a host name.
    pub(super) peer: Vec<u8>,
    /// The client, if the server looked past proxies to find it.
    pub(super) resolved: Vec<u8>,
    pub(super) forwarded: Vec<u8>,
    pub(super) method: Vec<u8>,
    /// A path and a query, or `*`.
    pub(super) target: Vec<u8>,
    pub(super) host: Vec<u8>,
    pub(super) user: Vec<u8>,
    /// The header that names the client, in a log that has every header.
    forwarded_header: Option<HeaderName>,
    /// The other headers that the rules read. The lines of a repeated header are joined with `\n`.
    pub(super) headers: Vec<(HeaderName, Vec<u8>)>,
}

impl Record {
    pub(super) fn new(forwarded: HeaderName, others: impl Iterator<Item = HeaderName>) -> Self {
        Self {
            forwarded_header: Some(forwarded),
            headers: others.map(|name| (name, Vec::new())).collect(),
            ..Self::default()
        }
    }

    pub(super) fn clear(&mut self) {
        let fields = [
            &mut self.peer,
            &mut self.resolved,
            &mut self.forwarded,
            &mut self.method,
            &mut self.target,
            &mut self.host,
            &mut self.user,
        ];
        fields.into_iter().for_each(Vec::clear);
        self.lacks_status = false;
        self.headers.iter_mut().for_each(|(_, value)| value.clear());
    }

    pub(super) fn forwarded_name(&self) -> &str {
        self.forwarded_header
            .as_ref()
            .map_or("", HeaderName::as_str)
    }

    /// Where to put a header's value, if anything reads it.
    pub(super) fn header(&mut self, name: &str) -> Option<&mut Vec<u8>> {
        let is_it = |other: &HeaderName| other.as_str().eq_ignore_ascii_case(name);
        if self.forwarded_header.as_ref().is_some_and(is_it) {
            return Some(&mut self.forwarded);
        }
        if is_it(&HOST) {
            return None;
        }
        let found = self.headers.iter_mut().find(|(other, _)| is_it(other));
        found.map(|(_, value)| value)
    }

    /// Adds one line of a header that may have several.
    pub(super) fn add_header(&mut self, name: &str, value: &[u8]) {
        let is_list = (self.forwarded_header.as_ref()).is_some_and(|it| it == name);
        if let Some(out) = self.header(name) {
            if !out.is_empty() {
                out.push(if is_list { b',' } else { b'\n' });
            }
            out.extend_from_slice(value);
        }
    }

    /// Takes a target in any of HTTP's four forms.
    pub(super) fn set_request(&mut self, method: &[u8], target: &[u8]) -> Result<(), Fault> {
        if method == b"-" || Method::from_bytes(method).is_err() {
            return Err(Fault::NotHttp);
        }
        self.method.extend_from_slice(method);
        let (host, target) = match target {
            [b'/', ..] | b"*" => (&[][..], target),
            [_, ..] if method == b"CONNECT" => (target, &b"*"[..]),
            _ => {
                let start = memchr::memmem::find(target, b"://").ok_or(Fault::NotHttp)?;
                let rest = &target[start + 3..];
                let (host, path) =
                    rest.split_at(memchr::memchr2(b'/', b'?', rest).unwrap_or(rest.len()));
                if !path.starts_with(b"/") {
                    self.target.push(b'/');
                }
                (host, path)
            }
        };
        self.host.extend_from_slice(host);
        self.target.extend_from_slice(target);
        Ok(())
    }

    /// Appends a query that the log records separately from the path. A target that already has a query
    /// is left as it is.
    pub(super) fn add_query(&mut self, query: &[u8]) {
        if !query.is_empty() && self.target.starts_with(b"/") && !self.target.contains(&b'?') {
            self.target.extend([b"?", query].into_iter().flatten());
        }
    }

    /// For a server that logs only the forwarded-for list, with its own peer at the end.
    pub(super) fn set_chain(&mut self, chain: &[u8]) {
        let comma = memchr::memrchr(b',', chain);
        self.forwarded.clear();
        (self.forwarded).extend_from_slice(&chain[..comma.unwrap_or(0)]);
        (self.peer).extend_from_slice(chain[comma.map_or(0, |at| at + 1)..].trim_ascii());
    }

    pub(super) fn shows(&self, input: &Input) -> bool {
        let header = |name: &str| {
            let found = self.headers.iter().find(|(other, _)| other == name);
            found.map_or(&[][..], |(_, value)| value)
        };
        let names = |pairs: &[u8], name: &str| {
            let mut pairs = pairs.split(|byte| b"?&; \n".contains(byte));
            pairs.any(|pair| {
                let (found, _) = pair.split_at(memchr::memchr(b'=', pair).unwrap_or(0));
                percent_encoding::percent_decode(found).eq(name.bytes())
            })
        };
        match input {
            Input::Address => !self.peer.is_empty(),
            Input::Host => !self.host.is_empty(),
            Input::User => !self.user.is_empty() || !header("authorization").is_empty(),
            Input::Header(name) if Some(name) == self.forwarded_header.as_ref() => {
                !self.forwarded.is_empty()
            }
            Input::Header(name) => !header(name.as_str()).is_empty(),
            Input::Query(name) => names(&self.target, name),
            Input::Cookie(name) => names(header("cookie"), name),
            Input::Param => true,
            Input::Status => !self.lacks_status,
            Input::Claim(_) | Input::ResponseHeaders | Input::ResponseBody | Input::End => false,
        }
    }
}

/// Parses an IP address, with or without a port, brackets and a zone.
pub(super) fn address(text: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(text).ok()?;
    let bare = || {
        text.trim_matches(['[', ']'])
            .split('%')
            .next()?
            .parse()
            .ok()
    };
    let with_port = || text.parse().ok().map(|it: SocketAddr| it.ip());
    text.parse().ok().or_else(with_port).or_else(bare)
}

/// Whether `address` is a private or loopback address.
pub(super) fn is_internal(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(address) => address.is_private() || address.is_loopback(),
        IpAddr::V6(address) => address.is_unique_local() || address.is_loopback(),
    }
}

/// Why a line is skipped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(into = "String")]
pub(super) enum Fault {
    TooLong,
    NotTheFormat,
    CutShort,
    BadTime,
    BadStatus,
    Lacks(Field),
    NotHttp,
    ServerMessage,
    Directive,
    Empty,
}

impl Fault {
    /// The longest line, in bytes. It is also about the longest target that a `Uri` takes.
    pub(super) const MAX_LINE: usize = 64 << 10;

    /// Whether such lines are usual in a healthy log, so that many of them are no cause to stop.
    pub(super) fn is_usual(self) -> bool {
        matches!(
            self,
            Self::NotHttp | Self::ServerMessage | Self::Directive | Self::Empty
        )
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::TooLong => "too long, at over 64 KiB",
            Self::NotTheFormat => "not in the log's format",
            Self::CutShort => "cut short",
            Self::BadTime => "no valid time",
            Self::BadStatus => "no valid status",
            Self::Lacks(field) => return write!(f, "no field for the {field}"),
            Self::Directive => "a comment or a list of fields",
            Self::NotHttp => "not an HTTP request",
            Self::ServerMessage => "a message of the server's own",
            Self::Empty => "empty",
        })
    }
}

impl From<Fault> for String {
    fn from(fault: Fault) -> Self {
        fault.to_string()
    }
}
