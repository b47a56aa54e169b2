//! Requests, packed small: minutes of them wait to be put in order.

use std::{
    hash::{DefaultHasher, Hasher},
    net::{IpAddr, Ipv6Addr},
};

use base64::prelude::{BASE64_STANDARD, Engine};
use http::{HeaderName, StatusCode, header};
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use super::record::{Fault, Micros, Record, address};

/// What a server may take in a target, and `Uri` does not.
const NOT_IN_TARGET: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

/// The longest target that `Uri` takes.
const MAX_TARGET: usize = u16::MAX as usize - 1;

/// What nginx logs for a client that left before its response.
const NO_RESPONSE: u16 = 499;

#[derive(Default)]
pub(super) struct Batch {
    entries: Vec<Entry>,
    text: Vec<u8>,
}

#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub(super) time: Micros,
    /// The rank of the log that it came from, which orders requests of the same time.
    log: u32,
    text: (u32, u32),
    pub(super) status: StatusCode,
    pub(super) peer: Option<IpAddr>,
}

/// A request in a batch.
#[derive(Clone, Copy)]
pub(super) struct Logged<'a> {
    pub(super) entry: &'a Entry,
    /// Lines: the method, the target, the peer's host name, and the value of each of [`headers`].
    text: &'a [u8],
}

/// The headers that requests are given, if a record has these others.
pub(super) fn headers(forwarded: &HeaderName, record: &Record) -> Vec<HeaderName> {
    let others = record.headers.iter().map(|(name, _)| name.clone());
    [forwarded.clone()].into_iter().chain(others).collect()
}

/// A client that the log names gets an address of its own, in a private range.
pub(super) fn peer_of(record: &Record) -> (Option<IpAddr>, &[u8]) {
    if let found @ (Some(_), _) | found @ (_, []) = (address(&record.peer), &record.peer[..]) {
        return (found.0, &[]);
    }
    let mut hasher = DefaultHasher::new();
    hasher.write(&record.peer.to_ascii_lowercase());
    let bits = 0xfd << 120 | u128::from(hasher.finish()) << 56;
    (Some(Ipv6Addr::from_bits(bits).into()), &record.peer)
}

impl Batch {
    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn bytes(&self) -> usize {
        self.text.len() + self.entries.len() * size_of::<Entry>()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Logged<'_>> {
        self.entries.iter().map(|entry| Logged {
            entry,
            text: &self.text[entry.text.0 as usize..entry.text.1 as usize],
        })
    }

    pub(super) fn sort(&mut self) {
        self.entries.sort_by_key(|entry| (entry.time, entry.log));
    }

    pub(super) fn push(&mut self, request: Logged<'_>) {
        let start = self.text.len() as u32;
        self.text.extend_from_slice(request.text);
        self.entries.push(Entry {
            text: (start, self.text.len() as u32),
            ..*request.entry
        });
    }

    /// `peer` is from [`peer_of`].
    pub(super) fn pack(
        &mut self,
        record: &Record,
        (peer, name): (Option<IpAddr>, &[u8]),
        log: u32,
    ) -> Result<(), Fault> {
        let (start, text) = (self.text.len(), &mut self.text);
        line(text, &record.method);
        let before = text.len();
        percent_encode(&record.target, NOT_IN_TARGET)
            .for_each(|part| text.extend_from_slice(part.as_bytes()));
        text.push(b'\n');
        if text.len() - 1 - before > MAX_TARGET {
            text.truncate(start);
            return Err(Fault::TooLong);
        }
        line(text, name);
        line(text, &record.forwarded);
        for (name, value) in &record.headers {
            match (name, &value[..], &record.user[..]) {
                (&header::HOST, ..) => line(text, &record.host),
                (&header::AUTHORIZATION, [], user @ [_, ..]) => {
                    let basic = format!("Basic {}", BASE64_STANDARD.encode([user, b":"].concat()));
                    line(text, basic.as_bytes())
                }
                _ => line(text, value),
            }
        }
        let status = StatusCode::from_u16(record.status);
        self.entries.push(Entry {
            time: record.time,
            log,
            text: (start as u32, text.len() as u32),
            status: status.or(NO_RESPONSE.try_into()).unwrap_or_default(),
            peer,
        });
        Ok(())
    }
}

/// Adds a line to `text`. A `\r` there parts the lines of a header, and no other control character stays.
fn line(text: &mut Vec<u8>, value: &[u8]) {
    text.extend(value.iter().map(|&byte| match byte {
        b'\n' => b'\r',
        0..b' ' | 0x7f if byte != b'\t' => b'?',
        _ => byte,
    }));
    text.push(b'\n');
}

impl<'a> Logged<'a> {
    /// The method, the target, the peer's host name, and then the headers' values.
    pub(super) fn lines(self) -> impl Iterator<Item = &'a [u8]> {
        self.text.split(|&byte| byte == b'\n')
    }

    /// Without the query or parameters, which may hold a secret.
    pub(super) fn path(self) -> &'a [u8] {
        let target = self.lines().nth(1).unwrap_or_default();
        &target[..memchr::memchr3(b'?', b'#', b';', target).unwrap_or(target.len())]
    }

    pub(super) fn forwarded(self) -> &'a [u8] {
        self.lines().nth(3).unwrap_or_default()
    }

    /// Empty unless the log has a host name for the peer.
    pub(super) fn peer_name(self) -> &'a [u8] {
        self.lines().nth(2).unwrap_or_default()
    }
}
