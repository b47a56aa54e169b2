//! HAProxy's HTTP log, as `option httplog` writes it:
//!
//! `192.0.2.1:4711 [10/Oct/2025:13:55:36.123] web app/one 0/0/1/2/3 200 512 - - ---- 1/1/0/0/0 0/0 {captured} "GET / HTTP/1.1"`

use memchr::memmem;

use super::{
    fields::{self, Fields, rsplit_once, split_once},
    time,
};
use crate::replay::record::{Fault, Record, address};

pub(super) fn parse(line: &[u8], record: &mut Record) -> Result<(), Fault> {
    let is_date = |&at: &usize| matches!(line[at + 2..], [_, _, b'/', _, _, _, b'/', ..]);
    let open = memmem::find_iter(line, b" [")
        .find(is_date)
        .ok_or(Fault::NotTheFormat)?;
    let client = rsplit_once(&line[..open], b' ').map_or(&line[..open], |(_, last)| last);
    // HAProxy appends the port to an IPv6 address too, without brackets.
    let (client, _port) = rsplit_once(client, b':').ok_or(Fault::NotTheFormat)?;
    let (accepted, rest) = split_once(&line[open + 2..], b']').ok_or(Fault::CutShort)?;
    record.time =
        time::as_utc("%d/%b/%Y:%H:%M:%S%.f", accepted).map_err(|_| Fault::NotTheFormat)?;

    let mut fields = Fields(rest.trim_ascii_start());
    fields.skip(2)?;
    // A line about TCP has three timers, and one about a failed handshake has none.
    if fields.next()?.split(|&byte| byte == b'/').count() != 5 {
        return Err(Fault::NotHttp);
    }
    record.status = match fields.next()? {
        b"-1" => 0,
        status => fields::status(status)?,
    };
    record.peer.extend_from_slice(if client == b"unix" {
        b"127.0.0.1"
    } else {
        client
    });
    // HAProxy escapes a quote in a captured header or in the request. It truncates a long request,
    // which then has no closing quote.
    let (before, request) = split_once(fields.0, b'"').ok_or(Fault::CutShort)?;
    record
        .forwarded
        .extend_from_slice(forwarded(before).unwrap_or_default());
    let request = split_once(request, b'"').map_or(request, |(request, _)| request);
    let escape = |&byte: &u8| if byte == b'#' { b'%' } else { byte };
    fields::split_request(&request.iter().map(escape).collect::<Vec<_>>(), record)
}

/// Finds the forwarded-for list. Captured headers have no names, so take the last request header that
/// ends in an address.
fn forwarded(text: &[u8]) -> Option<&[u8]> {
    let (captures, _) = split_once(split_once(text, b'{')?.1, b'}')?;
    captures
        .rsplit(|&byte| byte == b'|')
        .find(|list| address(fields::last_entry(list)).is_some())
}
