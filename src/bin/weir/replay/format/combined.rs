//! `192.0.2.1 - ann [10/Oct/2025:13:55:36 -0700] "GET / HTTP/1.1" 200 512 "referer" "agent" "forwarded"`

use memchr::{memchr_iter, memrchr};

use super::{
    fields::{self, Fields, present, rsplit_once, split_once, unescape},
    time::LastTime,
};
use crate::replay::record::{Fault, Record, address};

pub(super) fn parse(line: &[u8], record: &mut Record, last: &mut LastTime) -> Result<(), Fault> {
    // A client chooses its user name, brackets and all. But a quote in that is escaped.
    let close = memchr_iter(b']', line).find(|&at| line[at..].starts_with(b"] \""));
    let close = close.ok_or(Fault::NotTheFormat)?;
    let open = memrchr(b'[', &line[..close]).ok_or(Fault::NotTheFormat)?;
    who(line[..open].trim_ascii_end(), record).ok_or(Fault::NotTheFormat)?;
    record.time = last.common(&line[open + 1..close])?;

    let mut fields = Fields(&line[close + 2..]);
    let (request, status) = (fields.next()?, fields.next()?);
    fields.skip(1)?;
    record.status = fields::status(status)?;
    extras(fields, record)?;
    fields::request_line(request, record)
}

/// The client, `ident` and the user. A virtual host or syslog's header may come before them.
fn who(text: &[u8], record: &mut Record) -> Option<()> {
    let (mut client, rest) = split_once(text, b' ')?;
    let (_, mut user) = split_once(rest, b' ')?;
    let is_address =
        |text| str::from_utf8(text).is_ok_and(|it| it.parse::<std::net::IpAddr>().is_ok());
    if user.contains(&b' ') && !is_address(client) {
        let mut words = text.rsplit(|&byte| byte == b' ');
        (user, client) = (words.next()?, words.nth(1)?);
    }
    record.peer.extend_from_slice(present(client));
    if user != b"\"\"" {
        unescape(user, &mut record.user);
    }
    Some(())
}

/// The referer and the agent, if there are two strings. Of any more fields, the first that ends in an
/// address is the forwarded-for list.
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
    // Only in the first place is there no doubt that an address with a port is not the upstream's.
    let mut may_have_port = fields.is_at_quote();
    while !fields.0.is_empty() {
        let is_quoted = fields.is_at_quote();
        let (rest, field) = (fields.0, fields.next()?);
        let list = match field {
            [.., b','] if !is_quoted => rest,
            _ if is_quoted || fields.0.is_empty() => field,
            _ => &[],
        };
        let last = rsplit_once(list, b',').map_or(list, |(_, last)| last.trim_ascii());
        let has_port = || last.iter().filter(|&&byte| byte == b':').count() == 1;
        if last.len() > 1 && address(last).is_some() && (may_have_port || !has_port()) {
            unescape(list, &mut record.forwarded);
            break;
        }
        may_have_port = false;
    }
    Ok(())
}
