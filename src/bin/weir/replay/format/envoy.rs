//! `[2025-10-10T20:55:36.123Z] "GET / HTTP/1.1" 200 - 0 512 3 2 "forwarded" "agent" "id" "host" "upstream"`
//!
//! Envoy escapes nothing, so any quotes that a client sends appear in the line unchanged.

use memchr::{memchr_iter, memmem};

use super::{
    fields::{self, present, rsplit_once, split_once},
    time,
};
use crate::replay::record::{Fault, Record, address};

const BETWEEN: &[u8] = b"\" \"";

pub(super) fn parse(line: &[u8], record: &mut Record) -> Result<(), Fault> {
    let is_date = |&at: &usize| matches!(line[at + 1..], [b'0'..=b'9', _, _, _, b'-', ..]);
    let open = memchr_iter(b'[', line).find(is_date);
    let rest = &line[open.ok_or(Fault::NotTheFormat)? + 1..];
    let (start, rest) = split_once(rest, b']').ok_or(Fault::CutShort)?;
    let rest = match rest {
        [b' ', b'"', rest @ ..] => rest,
        [b'[', ..] => return Err(Fault::ServerMessage),
        _ => return Err(Fault::NotTheFormat),
    };
    record.time = time::rfc3339(start)?;
    let mut words = rest.splitn(5, |&byte| byte == b' ');
    let mut word = || words.next().ok_or(Fault::CutShort);
    let (method, target, _protocol, status, rest) = (word()?, word()?, word()?, word()?, word()?);
    record.status = fields::status(status)?;

    // Istio's format has more fields before the quoted ones, and after them.
    let first = memchr_iter(b'"', rest).find(|&at| follows_sizes(&rest[..at]));
    let mut quoted = &rest[first.ok_or(Fault::CutShort)? + 1..];
    let after;
    (quoted, after) = rsplit_once(quoted, b'"').ok_or(Fault::CutShort)?;
    let mut last = || {
        let at = memmem::rfind(quoted, BETWEEN).ok_or(Fault::CutShort)?;
        let field = present(&quoted[at + BETWEEN.len()..]);
        quoted = &quoted[..at];
        Ok(field)
    };
    let (_upstream, host, id) = (last()?, last()?, last()?);
    let at = memmem::find(quoted, BETWEEN).ok_or(Fault::CutShort)?;
    let agent = present(&quoted[at + BETWEEN.len()..]);
    for (name, value) in [("user-agent", agent), ("x-request-id", id)] {
        if let Some(out) = record.header(name) {
            out.extend_from_slice(value);
        }
    }
    // After the quoted fields, Istio logs the cluster, two local addresses and then the peer's address.
    let peer = || {
        after
            .split(|&byte| byte == b' ')
            .nth(4)
            .filter(|it| address(it).is_some())
    };
    record.set_chain(match present(&quoted[..at]) {
        [] => peer().unwrap_or_default(),
        chain => chain,
    });
    record.set_request(method, target)?;
    host.clone_into(&mut record.host);
    Ok(())
}

/// Whether `text` ends in the bytes in and out, the duration, and the upstream's time.
fn follows_sizes(text: &[u8]) -> bool {
    let is_number = |word: &&[u8]| !word.is_empty() && word.iter().all(u8::is_ascii_digit);
    let words = text.rsplit(|&byte| byte == b' ');
    words.skip(2).take(3).filter(is_number).count() == 3
}
