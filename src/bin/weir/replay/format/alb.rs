//! The access log of an AWS Application Load Balancer.

use super::{
    fields::{self, Fields, rsplit_once, unescape},
    time,
};
use crate::replay::record::{Fault, Record};

pub(super) fn parse(line: &[u8], record: &mut Record) -> Result<(), Fault> {
    let mut fields = Fields(line);
    if !matches!(
        fields.next()?,
        b"http" | b"https" | b"h2" | b"h3" | b"grpcs" | b"ws" | b"wss"
    ) {
        return Err(Fault::NotTheFormat);
    }
    let answered = fields.next()?;
    fields.skip(1)?;
    // An IPv6 address has a port too, and may have no brackets.
    let (client, _port) = rsplit_once(fields.next()?, b':').ok_or(Fault::NotTheFormat)?;
    record.peer.extend_from_slice(client);
    fields.skip(4)?;
    record.status = fields::status(fields.next()?)?;
    fields.skip(3)?;
    let (request, agent) = (fields.next()?, fields.next()?);
    if let Some(out) = record.header("user-agent") {
        unescape(agent, out);
    }
    fields.skip(7)?;
    record.time = match fields.next()? {
        b"-" => time::rfc3339(answered)?,
        arrived => time::rfc3339(arrived)?,
    };
    fields::request_line(request, record)
}
