//! The JSON lines of Caddy, of Traefik, and of this program.

use super::{
    fields::{present, rsplit_once},
    object::{Object, Text},
    time,
};
use crate::replay::record::{Fault, Record};

pub(super) fn caddy(line: &Object<'_>, record: &mut Record) -> Result<(), Fault> {
    let request: Object<'_> = line.get("request").ok_or(Fault::NotTheFormat)?;
    // Caddy's error log repeats a failed request with its status, which must not count twice.
    if (line.text("logger")).is_some_and(|name| !name.starts_with("http.log.access")) {
        return Err(Fault::ServerMessage);
    }
    // Caddy logs 0 if no handler wrote anything, and then sends 200.
    record.status = match line.status("status").ok_or(Fault::NotTheFormat)? {
        0 => 200,
        status => status,
    };
    record.time = match line.get("ts") {
        Some(number) => time::unix(number)?,
        None => time::rfc3339(&line.bytes("ts"))?,
    };
    record.set_request(&request.bytes("method"), &request.bytes("uri"))?;
    request.bytes("host")[..].clone_into(&mut record.host);
    let (client, remote) = (request.bytes("client_ip"), request.bytes("remote_ip"));
    match rsplit_once(&request.bytes("remote_addr"), b':') {
        Some((address, _port)) => record.peer.extend_from_slice(address),
        None if remote.is_empty() => record.peer.extend_from_slice(&client),
        None => record.peer.extend_from_slice(&remote),
    }
    if *client != record.peer {
        record.resolved.extend_from_slice(&client);
    }
    for (Text(name), values) in request.get("headers").map_or(Vec::new(), |Object(it)| it) {
        if record.header(&name).is_some() {
            for Text(value) in serde_json::from_str::<Vec<_>>(values.get()).unwrap_or_default() {
                record.add_header(&name, unredacted(&value));
            }
        }
    }
    Ok(())
}

pub(super) fn traefik(line: &Object<'_>, record: &mut Record) -> Result<(), Fault> {
    let start = line.text("StartUTC").or_else(|| line.text("StartLocal"));
    record.time = time::rfc3339(start.ok_or(Fault::NotTheFormat)?.as_bytes())?;
    record.status = line.status("DownstreamStatus").ok_or(Fault::BadStatus)?;
    record.set_request(&line.bytes("RequestMethod"), &line.bytes("RequestPath"))?;
    line.bytes("RequestHost")[..].clone_into(&mut record.host);
    (record.user).extend_from_slice(present(&line.bytes("ClientUsername")));
    for (Text(name), value) in &line.0 {
        if let Some(out) = name
            .strip_prefix("request_")
            .and_then(|it| record.header(it))
            && let Ok(Text(value)) = serde_json::from_str(value.get())
        {
            out.extend_from_slice(unredacted(&value));
        }
    }
    // Behind a proxy that Traefik trusts, `ClientHost` is the forwarded-for list.
    match &*line.bytes("ClientHost") {
        chain if chain.contains(&b',') => record.set_chain(chain),
        client => record.peer.extend_from_slice(present(client)),
    }
    Ok(())
}

pub(super) fn weir(line: &Object<'_>, record: &mut Record) -> Result<(), Fault> {
    let fields = ["time", "client", "method", "path"];
    if !fields.iter().all(|name| line.raw(name).is_some()) {
        return Err(Fault::NotTheFormat);
    }
    record.time = time::rfc3339(&line.bytes("time"))?;
    record.status = line.status("status").ok_or(Fault::BadStatus)?;
    record.peer.extend_from_slice(&line.bytes("client"));
    record.set_request(&line.bytes("method"), &line.bytes("path"))
}

fn unredacted(value: &str) -> &[u8] {
    if value == "REDACTED" {
        &[]
    } else {
        value.as_bytes()
    }
}
