//! Values in a query, in cookies and in Basic credentials, decoded as servers decode them.
//!
//! Each parser reads its input once. Each is at least as lenient as any server, because a spelling
//! that a server accepts and the parser does not would give the same client a second key.

use http::{
    HeaderValue,
    header::{AUTHORIZATION, COOKIE},
    request::Parts,
};
use percent_encoding::percent_decode;
use smallvec::SmallVec;

pub(crate) type Value = SmallVec<[u8; 64]>;

/// Each value of the query parameter `name`.
pub(crate) fn query(request: &Parts, name: &[u8]) -> impl Iterator<Item = Value> {
    let pairs = request.uri.query().unwrap_or_default().as_bytes();
    (pairs.split(|&byte| byte == b'&').map(split_pair))
        .filter(move |(found, _)| form_decode(found).eq(name.iter().copied()))
        .map(|(_, value)| form_decode(value).collect())
}

/// Decodes escapes as in an HTML form, where `+` is a space.
fn form_decode(text: &[u8]) -> impl Iterator<Item = u8> {
    let parts = text.split(|&byte| byte == b'+').enumerate();
    parts.flat_map(|(index, part)| {
        (index > 0)
            .then_some(b' ')
            .into_iter()
            .chain(percent_decode(part))
    })
}

/// Each value of the cookie `name`, without quotes or escapes.
pub(crate) fn cookie(request: &Parts, name: &[u8]) -> impl Iterator<Item = Value> {
    (request.headers.get_all(COOKIE).into_iter())
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b';'))
        .map(split_pair)
        .filter(move |(found, _)| percent_decode(found.trim_ascii()).eq(name.iter().copied()))
        .map(|(_, value)| {
            let ([b'"', value @ .., b'"'] | value) = value.trim_ascii();
            percent_decode(value).collect()
        })
}

fn split_pair(pair: &[u8]) -> (&[u8], &[u8]) {
    match pair.iter().position(|&byte| byte == b'=') {
        Some(at) => (&pair[..at], &pair[at + 1..]),
        None => (pair, &[]),
    }
}

/// The token in a line of `Authorization`, if it is a bearer token.
#[cfg_attr(not(feature = "sidecar"), allow(unreachable_pub))]
#[inline]
pub fn bearer(line: &HeaderValue) -> Option<&[u8]> {
    let (scheme, token) = line.as_bytes().split_at_checked(7)?;
    Some(token.trim_ascii()).filter(|it| scheme.eq_ignore_ascii_case(b"bearer ") && !it.is_empty())
}

/// The user name in each `Authorization` line, in UTF-8. It is empty for a line that has none.
pub(crate) fn basic_user(request: &Parts) -> impl Iterator<Item = Value> {
    let lines = request.headers.get_all(AUTHORIZATION).into_iter();
    lines.map(|line| user_in(line).unwrap_or_default())
}

fn user_in(line: &HeaderValue) -> Option<Value> {
    let (scheme, credentials) = line.as_bytes().trim_ascii().split_at_checked(5)?;
    if !scheme.eq_ignore_ascii_case(b"basic") || !credentials.first()?.is_ascii_whitespace() {
        return None;
    }
    let user: Value = base64(credentials)
        .take_while(|&byte| byte != b':')
        .collect();
    if str::from_utf8(&user).is_ok() {
        return Some(user);
    }
    // Older clients send Latin-1, and servers fall back to it.
    let text: String = user.into_iter().map(char::from).collect();
    Some(text.as_bytes().into())
}

/// Decodes Base64 in the standard or the URL-safe alphabet, and skips any other byte, as Node.js does.
fn base64(text: &[u8]) -> impl Iterator<Item = u8> {
    let digits = text.iter().filter_map(|&byte| match byte {
        b'A'..=b'Z' => Some(byte - b'A'),
        b'a'..=b'z' => Some(byte - b'a' + 26),
        b'0'..=b'9' => Some(byte - b'0' + 52),
        b'+' | b'-' => Some(62),
        b'/' | b'_' => Some(63),
        _ => None,
    });
    let (mut bits, mut count) = (0u16, 0);
    digits.filter_map(move |digit| {
        (bits, count) = (bits << 6 | u16::from(digit), count + 6);
        (count >= 8).then(|| {
            count -= 8;
            (bits >> count) as u8
        })
    })
}
