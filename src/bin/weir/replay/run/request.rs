//! From a logged request to one that the rules can read.

use std::net::SocketAddr;

use http::{HeaderName, HeaderValue, Method, Uri, request::Parts};

use crate::replay::traffic::Logged;

/// The names of the headers whose values follow each request.
#[derive(Clone)]
pub(in crate::replay) struct Requests(pub(in crate::replay) Vec<HeaderName>);

impl Requests {
    /// Overwrites `head`, and keeps its allocations. The batch has made each part valid.
    pub(super) fn restore(&self, logged: Logged<'_>, head: &mut Parts) {
        let mut lines = logged.lines();
        let mut line = || lines.next().unwrap_or_default();
        head.method = Method::from_bytes(line()).unwrap_or_default();
        head.uri = Uri::try_from(line()).unwrap_or_default();
        head.headers.clear();
        for (name, values) in self.0.iter().zip(lines.skip(1)) {
            for value in values
                .split(|&byte| byte == b'\r')
                .filter(|it| !it.is_empty())
            {
                if let Ok(value) = HeaderValue::from_bytes(value) {
                    // A header map is full at 32,768 lines, which no line of a log can hold.
                    let _ = head.headers.try_append(name, value);
                }
            }
        }
        match logged.entry.peer.map(|peer| SocketAddr::new(peer, 0)) {
            Some(peer) => *head.extensions.get_or_insert(peer) = peer,
            None => head.extensions.clear(),
        }
    }
}
