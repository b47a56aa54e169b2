//! Any JSON log, by the [names](super::names) of its fields.

use std::borrow::Cow;

use super::{
    fields::{self, present},
    names::{ENVOYS_CLIENT, Field, Names},
    object::{Object, Text, with_object},
    time::LastTime,
};
use crate::{
    replay::record::{Fault, Micros, Record, address},
    view::words::excerpt,
};

/// The fields that a line must have. A missing status or host only keeps some rules from being replayed.
const NEEDED: [Field; 4] = [Field::Time, Field::Client, Field::Method, Field::Path];

/// The most field names that an error message lists.
const MAX_LISTED: usize = 40;

struct Line<'a, 'b> {
    object: &'b Object<'a>,
    names: &'b Names,
}

pub(super) fn parse(
    object: &Object<'_>,
    names: &Names,
    record: &mut Record,
    last: &mut LastTime,
) -> Result<(), Fault> {
    let line = Line { object, names };
    record.time = line.time(last)?;
    let path = line.get(Field::Path).ok_or(Fault::Lacks(Field::Path))?;
    line.client(record)?;
    match line.get(Field::Method) {
        _ if is_request_line(&path) => fields::split_request(path.as_bytes(), record)?,
        Some(method) => record.set_request(method.as_bytes(), path.as_bytes())?,
        None if suits(Field::Path, &path) => return Err(Fault::Lacks(Field::Method)),
        None => return Err(Fault::NotHttp),
    }
    let query = line.get(Field::Query).unwrap_or_default();
    record.add_query(query.trim_start_matches('?').as_bytes());
    // In a log shipper's lines, `host` names the machine. So prefer the host in the request's URL,
    // unless `--field` names the host's field.
    if record.host.is_empty() || names.given(Field::Host).is_some() {
        line.get(Field::Host)
            .unwrap_or_default()
            .as_bytes()
            .clone_into(&mut record.host);
    }
    match line.get(Field::Status).as_deref() {
        None | Some("") => (record.status, record.lacks_status) = (0, true),
        Some(text) => record.status = status(text).ok_or(Fault::BadStatus)?,
    }
    record
        .user
        .extend_from_slice(line.scalar("remote_user").unwrap_or_default().as_bytes());
    for (name, out) in record.headers.iter_mut().filter(|it| it.0 != "host") {
        out.extend_from_slice(line.header(name.as_str()).unwrap_or_default().as_bytes());
    }
    Ok(())
}

fn status(text: &str) -> Option<u16> {
    text.trim_end_matches(".0").parse().ok()
}

/// Whether `value` is plausible for `field`. A common name may hold something else: `request` can be an
/// id instead of a path.
fn suits(field: Field, value: &str) -> bool {
    match field {
        Field::Client => {
            address(value.rsplit(',').next().unwrap_or(value).trim().as_bytes()).is_some()
        }
        Field::Path => value.starts_with('/') || value.contains("://") || is_request_line(value),
        Field::Status => status(value).is_some(),
        _ => !value.is_empty(),
    }
}

/// Whether `path` is a whole request line, such as `GET / HTTP/1.1`.
fn is_request_line(path: &str) -> bool {
    !path.starts_with('/')
        && path
            .split_once(' ')
            .is_some_and(|(first, _)| !first.contains(':'))
}

impl<'a> Line<'a, '_> {
    /// A string or a number, as text. It is empty for `null` and `-`.
    fn scalar(&self, name: &str) -> Option<Cow<'a, str>> {
        let raw = self.object.nested(name)?.get();
        match raw.as_bytes().first()? {
            b'{' | b'[' => None,
            _ if matches!(raw, "null" | "\"-\"") => Some("".into()),
            b'"' => serde_json::from_str(raw).ok().map(|Text(text)| text),
            _ => Some(raw.into()),
        }
    }

    fn candidates(&self, field: Field) -> impl Iterator<Item = (&str, Cow<'a, str>)> {
        (self.names.of(field)).filter_map(|name| Some((name, self.scalar(name)?)))
    }

    /// Finds `field` under the first of its names that has a plausible value, or else under the first
    /// that the line has.
    fn find(&self, field: Field) -> Option<(&str, Cow<'a, str>)> {
        let suitable = self.candidates(field).find(|it| suits(field, &it.1));
        suitable.or_else(|| self.candidates(field).next())
    }

    fn time(&self, last: &mut LastTime) -> Result<Micros, Fault> {
        let mut time = Err(Fault::Lacks(Field::Time));
        for (_, text) in self.candidates(Field::Time) {
            time = last.any(text.as_bytes());
            if time.is_ok() {
                break;
            }
        }
        time
    }

    fn get(&self, field: Field) -> Option<Cow<'a, str>> {
        self.find(field).map(|(_, value)| value)
    }

    fn header(&self, name: &str) -> Option<Cow<'a, str>> {
        let others: &[_] = match name {
            "user-agent" => &[
                "ClientRequestUserAgent",
                "httpRequest.userAgent",
                "user_agent.original",
            ],
            "referer" => &[
                "http_referrer",
                "ClientRequestReferer",
                "httpRequest.referer",
            ],
            _ => &[],
        };
        let variable = format!("http_{}", name.replace('-', "_"));
        let own = [&variable, &variable["http_".len()..], name];
        own.iter().chain(others).find_map(|name| self.scalar(name))
    }

    fn client(&self, record: &mut Record) -> Result<(), Fault> {
        let list = match record.forwarded_name() {
            name if name == "x-forwarded-for" || self.names.given(Field::Forwarded).is_some() => {
                self.get(Field::Forwarded)
            }
            name => self.header(name),
        };
        let (name, client) = match self.find(Field::Client) {
            Some(found) => found,
            None if list.is_some() && self.names.given(Field::Client).is_none() => ("", "".into()),
            None => return Err(Fault::Lacks(Field::Client)),
        };
        let (list, client) = (list.unwrap_or_default(), client.as_bytes());
        let list = present(list.as_bytes());
        let last = fields::last_entry(list);
        if client.contains(&b',') || list.is_empty() {
            record.set_chain(client);
        } else if client.is_empty() || (address(last).is_some() && address(last) == address(client))
        {
            record.set_chain(list);
        } else if name == ENVOYS_CLIENT {
            // Envoy appends its peer to the forwarded-for list, and logs the client that it
            // resolved from that list.
            record.set_chain(list);
            record.resolved.extend_from_slice(client);
        } else {
            record.peer.extend_from_slice(client);
            record.forwarded.extend_from_slice(list);
        }
        Ok(())
    }

    fn lacks(&self, field: Field) -> bool {
        let has_method = || self.get(Field::Path).is_some_and(|it| is_request_line(&it));
        self.get(field).is_none() && !(field == Field::Method && has_method())
    }
}

/// Whether the object has neither a method nor a path.
pub(super) fn is_no_request(object: &Object<'_>, names: &Names) -> bool {
    let line = Line { object, names };
    line.lacks(Field::Method) && line.lacks(Field::Path)
}

/// Advice for an error message: the `--field` flags that `line` needs, and the field names that it has.
/// Its values are left out, as they may be secrets.
pub(in crate::replay) fn advice(line: &[u8], names: &Names) -> Option<String> {
    let advise = |object: &Object<'_>| {
        let line = Line { object, names };
        let lacking = NEEDED.into_iter().filter(|&it| line.lacks(it));
        let flags: Vec<_> = lacking.map(|it| format!("--field {it}=NAME")).collect();
        let mut found = Vec::new();
        list_names(object, "", &mut found);
        Ok((!flags.is_empty())
            .then(|| format!("{}. Its fields are {}.", flags.join(" "), found.join(", "))))
    };
    with_object(line, advise).ok()?
}

fn list_names(object: &Object<'_>, above: &str, found: &mut Vec<String>) {
    for (Text(name), value) in &object.0 {
        let name = excerpt(&format!("{above}{name}"));
        match serde_json::from_str(value.get()) {
            _ if found.len() == MAX_LISTED => return,
            Ok(inner) if name.matches('.').count() < 2 => list_names(&inner, &(name + "."), found),
            _ => found.push(name),
        }
    }
}
