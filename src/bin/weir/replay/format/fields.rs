//! The fields of a line of text: words, and strings in quotes.

use memchr::{memchr, memchr2, memrchr};

use crate::replay::record::{Fault, Record};

/// The part of a line that has not been read yet.
pub(super) struct Fields<'a>(pub(super) &'a [u8]);

impl<'a> Fields<'a> {
    /// The next word, or the inside of the next quotes with its escapes left in.
    pub(super) fn next(&mut self) -> Result<&'a [u8], Fault> {
        let (field, rest) = match self.0 {
            [] => return Err(Fault::CutShort),
            [b'"', inside @ ..] => {
                let end = closing_quote(inside).ok_or(Fault::CutShort)?;
                (&inside[..end], &inside[end + 1..])
            }
            word => word.split_at(word.iter().position(|&it| it == b' ').unwrap_or(word.len())),
        };
        self.0 = rest.trim_ascii_start();
        Ok(field)
    }

    /// Reads the quoted request line. Traefik does not escape a quote in the target. A target has no
    /// spaces, though, so if a space follows such a quote, the HTTP version comes next.
    pub(super) fn request(&mut self) -> Result<&'a [u8], Fault> {
        let inside = self.0.strip_prefix(b"\"").ok_or(Fault::NotTheFormat)?;
        let mut from = 0;
        loop {
            let end = from + closing_quote(&inside[from..]).ok_or(Fault::CutShort)?;
            let rest = &inside[end + 1..];
            if rest.starts_with(b" ") && !rest.starts_with(b" HTTP/") {
                self.0 = rest.trim_ascii_start();
                return Ok(&inside[..end]);
            }
            from = end + 1;
        }
    }

    pub(super) fn skip(&mut self, count: usize) -> Result<(), Fault> {
        (0..count).try_for_each(|_| self.next().map(drop))
    }

    pub(super) fn is_at_quote(&self) -> bool {
        self.0.starts_with(b"\"")
    }
}

fn closing_quote(text: &[u8]) -> Option<usize> {
    let mut at = 0;
    loop {
        at += memchr2(b'"', b'\\', text.get(at..)?)?;
        if text[at] == b'"' {
            return Some(at);
        }
        at += 2;
    }
}

pub(super) fn split_once(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    memchr(separator, text).map(|at| (&text[..at], &text[at + 1..]))
}

pub(super) fn rsplit_once(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    memrchr(separator, text).map(|at| (&text[..at], &text[at + 1..]))
}

/// The last entry of a forwarded-for list.
pub(super) fn last_entry(list: &[u8]) -> &[u8] {
    rsplit_once(list, b',').map_or(list, |(_, last)| last.trim_ascii())
}

/// Turns `-`, which logs write for a missing value, into an empty field.
pub(super) fn present(field: &[u8]) -> &[u8] {
    if field == b"-" { &[] } else { field }
}

/// Parses a status. It is 0 if the request got no response.
pub(super) fn status(field: &[u8]) -> Result<u16, Fault> {
    match *field {
        [b'-' | b'0'] => Ok(0),
        [a @ b'0'..=b'9', b @ b'0'..=b'9', c @ b'0'..=b'9'] => Ok([a, b, c]
            .iter()
            .fold(0, |sum, it| sum * 10 + u16::from(it - b'0'))),
        _ => Err(Fault::BadStatus),
    }
}

/// Adds `field` to `out`, undoing nginx's `\x22` and Apache's `\"`.
pub(super) fn unescape(field: &[u8], out: &mut Vec<u8>) {
    let mut rest = present(field);
    while let Some((before, after)) = split_once(rest, b'\\') {
        out.extend_from_slice(before);
        let hex = |pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok();
        let (byte, length) = match after {
            [b'x', ..] => after
                .get(1..3)
                .and_then(hex)
                .map_or((b'\\', 0), |it| (it, 3)),
            [byte @ (b'"' | b'\\'), ..] => (*byte, 1),
            _ => (b'\\', 0),
        };
        out.push(byte);
        rest = &after[length..];
    }
    out.extend_from_slice(rest);
}

/// Parses a request line, such as `GET /path HTTP/1.1`, that may have escapes.
pub(super) fn request_line(line: &[u8], record: &mut Record) -> Result<(), Fault> {
    let mut plain = Vec::new();
    let line = if line.contains(&b'\\') {
        unescape(line, &mut plain);
        &plain
    } else {
        line
    };
    split_request(line, record)
}

/// Parses a request line, such as `GET /path HTTP/1.1`, that has no escapes.
pub(super) fn split_request(line: &[u8], record: &mut Record) -> Result<(), Fault> {
    let (method, rest) = split_once(line, b' ').ok_or(Fault::NotHttp)?;
    let target = match rsplit_once(rest, b' ') {
        Some((target, version)) if version.starts_with(b"HTTP/") => target,
        _ => rest,
    };
    record.set_request(method, target.trim_ascii())
}
