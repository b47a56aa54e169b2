//! The headers that a proxy removes and adds.

use http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{CONNECTION, CONTENT_LENGTH, COOKIE, Entry, TE, TRANSFER_ENCODING, UPGRADE},
};

use crate::tokens::{has_token, tokens};

pub(crate) const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub(crate) const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
pub(crate) const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// What the removed headers said that the next hop must be told again.
#[derive(Default)]
pub(crate) struct HopHeaders {
    pub(crate) upgrade: Option<HeaderValue>,
    trailers: bool,
    /// Whether the body has a transfer coding that hyper has not undone.
    pub(crate) has_unknown_coding: bool,
}

impl HopHeaders {
    pub(crate) fn restate(&self, headers: &mut HeaderMap) {
        if let Some(protocol) = &self.upgrade {
            headers.insert(CONNECTION, const { HeaderValue::from_static("upgrade") });
            headers.insert(UPGRADE, protocol.clone());
        }
        if self.trailers {
            headers.insert(TE, const { HeaderValue::from_static("trailers") });
        }
    }
}

fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection"
            | "keep-alive"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "proxy-connection"
            | "te"
            | "transfer-encoding"
            | "upgrade"
    )
}

/// Removes the headers that describe one connection (RFC 9110, section 7.6.1), and repeats of the length.
pub(crate) fn strip(headers: &mut HeaderMap) -> HopHeaders {
    let (mut count, mut only_keep_alive, mut lengths) = (0, true, 0);
    for (name, value) in &*headers {
        if name == CONTENT_LENGTH {
            lengths += tokens(value).count();
        } else if is_hop_by_hop(name) {
            count += 1;
            only_keep_alive &=
                name == CONNECTION && value.as_bytes().eq_ignore_ascii_case(b"keep-alive");
        }
    }
    if lengths > 1 {
        keep_first_length(headers);
    }
    if count == 0 {
        return HopHeaders::default();
    }
    // The usual case needs no search for further names.
    if only_keep_alive {
        headers.remove(CONNECTION);
        return HopHeaders::default();
    }
    // After any upgrade but to WebSocket, such as to h2c, a client could send requests through the
    // tunnel that the limiter never sees.
    let upgrades =
        has_token(headers, CONNECTION, "upgrade") && has_token(headers, UPGRADE, "websocket");
    let stripped = HopHeaders {
        upgrade: upgrades.then_some(const { HeaderValue::from_static("websocket") }),
        trailers: has_token(headers, TE, "trailers"),
        has_unknown_coding: (headers.get_all(TRANSFER_ENCODING).iter())
            .any(|coding| !coding.as_bytes().eq_ignore_ascii_case(b"chunked")),
    };
    let named = headers
        .get_all(CONNECTION)
        .iter()
        .flat_map(tokens)
        .filter_map(|name| HeaderName::from_bytes(name).ok());
    let doomed: Vec<_> = named
        .chain(headers.keys().filter(|name| is_hop_by_hop(name)).cloned())
        .collect();
    for name in doomed {
        headers.remove(name);
    }
    stripped
}

/// hyper and `h2` have refused lengths that differ.
#[cold]
fn keep_first_length(headers: &mut HeaderMap) {
    if let Ok(Entry::Occupied(mut lengths)) = headers.try_entry(CONTENT_LENGTH)
        && let Some(Ok(first)) = { tokens(lengths.get()).next().map(HeaderValue::from_bytes) }
    {
        lengths.insert(first);
    }
}

/// Adds `client` to the end of `X-Forwarded-For`, as one line.
pub(crate) fn append_client(headers: &mut HeaderMap, client: HeaderValue) {
    if headers.append(X_FORWARDED_FOR, client) {
        join(headers, X_FORWARDED_FOR, b", ");
    }
}

/// HTTP/2 may split cookies over several lines, which HTTP/1.1 does not allow.
pub(crate) fn join_cookies(headers: &mut HeaderMap) {
    join(headers, COOKIE, b"; ");
}

fn join(headers: &mut HeaderMap, name: HeaderName, separator: &[u8]) {
    if let Entry::Occupied(mut lines) = headers.entry(name)
        && let Ok(line) = HeaderValue::try_from(
            lines
                .iter()
                .map(HeaderValue::as_bytes)
                .collect::<Vec<_>>()
                .join(separator),
        )
    {
        lines.insert(line);
    }
}
