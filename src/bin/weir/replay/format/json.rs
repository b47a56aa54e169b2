//! The JSON lines of Caddy, of Traefik, and of this program.

use std::{borrow::Cow, fmt};

use serde::{
    Deserialize, Deserializer,
    de::{MapAccess, Visitor},
};
use serde_json::value::RawValue;

use super::{
    fields::{present, rsplit_once},
    time,
};
use crate::replay::record::{Fault, Record};

type Read = fn(&Object<'_>, &mut Record) -> Result<(), Fault>;

pub(super) fn parse(line: &[u8], record: &mut Record, read: Read) -> Result<(), Fault> {
    let start = memchr::memchr(b'{', line).ok_or(Fault::NotTheFormat)?;
    let text = match str::from_utf8(&line[start..]) {
        Ok(text) => text.into(),
        Err(_) => String::from_utf8_lossy(&line[start..]),
    };
    let object: Object<'_> = match serde_json::from_str(&text) {
        Ok(object) => object,
        Err(error) if error.is_eof() => return Err(Fault::CutShort),
        Err(_) => return Err(Fault::NotTheFormat),
    };
    let has = |name| object.raw(name).is_some();
    read(&object, record).map_err(|fault| match fault {
        Fault::NotTheFormat if has("level") && (has("msg") || has("message")) => {
            Fault::ServerMessage
        }
        fault => fault,
    })
}

pub(super) fn caddy(line: &Object<'_>, record: &mut Record) -> Result<(), Fault> {
    let request: Object<'_> = line.get("request").ok_or(Fault::NotTheFormat)?;
    // The error log repeats a request that failed, with its status.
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
    // Behind a proxy that Traefik trusts, this is the forwarded-for list.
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

/// An object whose values are parsed only when asked for.
pub(super) struct Object<'a>(Vec<(Text<'a>, &'a RawValue)>);

/// A string that is borrowed unless it has escapes.
#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'a> Object<'a> {
    fn raw(&self, name: &str) -> Option<&'a RawValue> {
        let found = self.0.iter().find(|(Text(other), _)| other == name);
        found.map(|&(_, value)| value)
    }

    fn get<T: Deserialize<'a>>(&self, name: &str) -> Option<T> {
        serde_json::from_str(self.raw(name)?.get()).ok()
    }

    /// A log shipper may have made it a string or a float.
    fn status(&self, name: &str) -> Option<u16> {
        let text = self.raw(name)?.get().trim_matches('"');
        text.strip_suffix(".0").unwrap_or(text).parse().ok()
    }

    fn text(&self, name: &str) -> Option<Cow<'a, str>> {
        self.get(name).map(|Text(text)| text)
    }

    /// Empty if it is not a string.
    fn bytes(&self, name: &str) -> Cow<'a, [u8]> {
        match self.text(name).unwrap_or_default() {
            Cow::Borrowed(text) => text.as_bytes().into(),
            Cow::Owned(text) => text.into_bytes().into(),
        }
    }
}

impl<'de> Deserialize<'de> for Object<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::with_capacity(16)))
    }
}

impl<'de> Visitor<'de> for Object<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(entry) = map.next_entry()? {
            self.0.push(entry);
        }
        Ok(self)
    }
}
