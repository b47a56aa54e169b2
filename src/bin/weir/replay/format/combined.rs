//! `192.0.2.1 - ann [10/Oct/2025:13:55:36 -0700] "GET / HTTP/1.1" 200 512 "referer" "agent" "forwarded"`

use std::net::IpAddr;

use memchr::{memchr_iter, memmem, memrchr};

use super::{
    fields::{self, Fields, present, split_once, unescape},
    message::is_error_log,
    time::LastTime,
};
use crate::replay::record::{Fault, Record, address, is_internal};

pub(super) fn parse(line: &[u8], record: &mut Record, last: &mut LastTime) -> Result<(), Fault> {
    if is_error_log(line) {
        return Err(Fault::ServerMessage);
    }
    // The user name comes from the client and may contain brackets. But a quote in it is escaped, so
    // `] "` marks the end of the time.
    let close = memchr_iter(b']', line).find(|&at| line[at..].starts_with(b"] \""));
    let close = close.ok_or(Fault::NotTheFormat)?;
    let open = memrchr(b'[', &line[..close]).ok_or(Fault::NotTheFormat)?;
    who(line[..open].trim_ascii_end(), record).ok_or(Fault::NotTheFormat)?;
    record.time = last.common(&line[open + 1..close])?;

    let mut fields = Fields(&line[close + 2..]);
    let (request, status) = (fields.request()?, fields.next()?);
    fields.skip(1)?;
    record.status = fields::status(status)?;
    extras(fields, record)?;
    fields::request_line(request, record)
}

/// Parses the client, `ident` and the user. A virtual host or a syslog header may come before them, and
/// the client may be a forwarded-for list.
fn who(text: &[u8], record: &mut Record) -> Option<()> {
    let mut end = 0;
    while let (word @ [.., b','], _) = split_once(&text[end..], b' ')? {
        end += word.len() + 1;
    }
    let (mut client, rest) = split_once(&text[end..], b' ')?;
    let (ident, mut user) = split_once(rest, b' ')?;
    let is_address = |text| str::from_utf8(text).is_ok_and(|it| it.parse::<IpAddr>().is_ok());
    if end > 0 {
        client = &text[..end + client.len()];
    // The user name comes from the client, and may look like more fields. But if the line starts with
    // an address and a dash as `ident`, all the rest is the user name.
    } else if user.contains(&b' ') && !(is_address(client) && ident == b"-") {
        let mut words = text.rsplit(|&byte| byte == b' ');
        (user, client) = (words.next()?, words.nth(1)?);
    }
    // A peer on a Unix socket counts as 127.0.0.1, as it does in the sidecar.
    record.set_chain(if client == b"unix:" {
        b"127.0.0.1"
    } else {
        present(client)
    });
    if user != b"\"\"" {
        unescape(user, &mut record.user);
    }
    Some(())
}

/// Parses the referer and the user agent, if there are two quoted strings, and then a forwarded-for list.
fn extras(mut fields: Fields<'_>, record: &mut Record) -> Result<(), Fault> {
    if fields.is_at_quote() {
        let mut after = Fields(fields.0);
        let referer = after.next()?;
        if after.is_at_quote() {
            for (name, value) in [("referer", referer), ("user-agent", after.next()?)] {
                if let Some(out) = record.header(name) {
                    unescape(value, out);
                }
            }
            fields = after;
        }
    }
    if !fields.0.is_empty() && record.forwarded.is_empty() {
        unescape(
            forwarded(fields)?.unwrap_or_default(),
            &mut record.forwarded,
        );
    }
    Ok(())
}

/// Finds the forwarded-for list. It is the first of `fields`, or a field with a name such as `xff=`, or
/// else the last field. If the first field is quoted, as in nginx's usual format, no other is tried,
/// even when it is empty.
fn forwarded(mut fields: Fields<'_>) -> Result<Option<&[u8]>, Fault> {
    let (all, is_usual) = (fields.0, fields.is_at_quote());
    let mut list = || {
        let (rest, mut field) = (fields.0, fields.next()?);
        while field.ends_with(b",") && !rest.starts_with(b"\"") {
            fields.skip(1)?;
            field = rest[..rest.len() - fields.0.len()].trim_ascii_end();
        }
        Ok((field, fields.0.is_empty()))
    };
    let (first, mut is_done) = list()?;
    if is_usual || ends_in_client(first) {
        return Ok(Some(first).filter(|it| ends_in_client(it)));
    }
    for name in ["xff=", "forwarded_for=", "forwarded="] {
        if let Some(at) = memmem::find(all, name.as_bytes()) {
            return Ok(Some(Fields(&all[at + name.len()..]).next()?));
        }
    }
    let mut last = first;
    while !is_done {
        (last, is_done) = list()?;
    }
    Ok(Some(last).filter(|it| ends_in_client(it)))
}

/// Whether `list` ends in a client's address. An internal address with a port is taken to be an
/// upstream's instead.
fn ends_in_client(list: &[u8]) -> bool {
    let last = fields::last_entry(list);
    let has_port = last.starts_with(b"[") || memchr_iter(b':', last).count() == 1;
    last.len() > 1 && address(last).is_some_and(|it| !(has_port && is_internal(it)))
}
