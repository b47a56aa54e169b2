//! Forwarding headers, read from the right.
//!
//! Proxies append, so only the right-hand end is trustworthy. Reading from there means that nothing
//! a client puts on the left, such as an open quote, can change how the rest is read.

use std::{
    iter,
    net::{IpAddr, Ipv6Addr},
};

/// The address in each entry of one header line, last first; `None` for an entry that has none.
///
/// `standard` selects the syntax of `Forwarded` (RFC 7239) over a plain list.
pub(super) fn from_the_right(line: &[u8], standard: bool) -> impl Iterator<Item = Option<IpAddr>> {
    rsplit(line, b',', standard).map(move |entry| {
        address(if standard {
            for_parameter(entry)?
        } else {
            entry
        })
    })
}

fn for_parameter(element: &[u8]) -> Option<&[u8]> {
    let mut values = rsplit(element, b';', true).filter_map(|pair| {
        let (name, value) = pair.split_at_checked(4)?;
        name.eq_ignore_ascii_case(b"for=").then_some(value)
    });
    match (values.next()?, values.next()) {
        ([b'"', value @ .., b'"'] | value, None) => Some(value),
        _ => None,
    }
}

/// Splits at `separator` from the right, and trims. With `quotes`, not inside a quoted string.
fn rsplit(text: &[u8], separator: u8, quotes: bool) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(text);
    iter::from_fn(move || {
        let text = rest?;
        let mut quoted = false;
        let split = (0..text.len()).rev().find(|&index| {
            if quotes && text[index] == b'"' {
                let backslashes = text[..index]
                    .iter()
                    .rev()
                    .take_while(|&&byte| byte == b'\\')
                    .count();
                quoted ^= backslashes.is_multiple_of(2);
            }
            text[index] == separator && !quoted
        });
        rest = split.map(|index| &text[..index]);
        Some(text[split.map_or(0, |index| index + 1)..].trim_ascii())
    })
}

/// An address, with or without brackets, a zone and a port.
fn address(node: &[u8]) -> Option<IpAddr> {
    let node = str::from_utf8(node).ok()?;
    // RFC 7239 lets a proxy hide the port behind a name that starts with `_`.
    let is_port = |port: &str| port.parse::<u16>().is_ok() || port.starts_with('_');
    let address = if let Some(bracketed) = node.strip_prefix('[') {
        let (address, rest) = bracketed.split_once(']')?;
        let address = without_zone(address)?;
        (rest.is_empty() || rest.strip_prefix(':').is_some_and(is_port))
            .then_some(address.into())?
    } else if let Ok(address) = node.parse::<IpAddr>() {
        address
    } else if let Some(address) = without_zone(node) {
        address.into()
    } else {
        let (address, _) = node.split_once(':').filter(|(_, port)| is_port(port))?;
        IpAddr::V4(address.parse().ok()?)
    };
    Some(address.to_canonical())
}

/// A zone, as in `fe80::1%eth0`, names an interface of the proxy that wrote it.
fn without_zone(text: &str) -> Option<Ipv6Addr> {
    let (address, zone) = text.split_once('%').unwrap_or((text, "0"));
    address.parse().ok().filter(|_| !zone.is_empty())
}
