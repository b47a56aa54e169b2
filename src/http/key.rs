//! Ready-made key extractors.
//!
//! Each is a plain closure from a request's head to an optional [`Key`], so they mix freely with
//! your own.
//!
//! ```
//! use tower_weir::{Quota, RateLimitLayer, key};
//!
//! // By API key, or by address for anonymous clients; each route counts apart.
//! let client = key::either(key::header("x-api-key")?, key::client_ip());
//! let layer = RateLimitLayer::new(Quota::per_second(10), key::both(client, key::path()));
//! # Ok::<(), tower_weir::Error>(())
//! ```
//!
//! A key that the client chooses, such as an unchecked header, gives it a new quota for each new
//! value. Pair such a rule with one by address.

use std::sync::Arc;

use http::{
    HeaderName,
    header::{AUTHORIZATION, HOST},
    request::Parts,
};

pub use super::client_ip::ClientIp;
use super::{
    field::header_name,
    host, missing_key,
    param::Param,
    path,
    values::{self, Value},
};
use crate::{Error, Key, error::Quoted, identity::Kind};

/// One key for every request.
pub fn global() -> impl Fn(&Parts) -> Option<Key> + Clone + Send + Sync + 'static {
    |_| Some(Key::global())
}

/// The peer's address, with IPv6 masked to /56. Behind a proxy, use [`ClientIp`].
///
/// With axum, serve the app by `into_make_service_with_connect_info::<SocketAddr>()`. With plain
/// hyper, put the peer's `SocketAddr` in the request's extensions.
pub fn client_ip() -> impl Fn(&Parts) -> Option<Key> + Clone + Send + Sync + 'static {
    ClientIp::new().key()
}

/// The first value of a header. An empty value is no key. `Host` is read as by [`host`](fn@host).
///
/// # Errors
///
/// If `name` is not a header name.
pub fn header(
    name: &str,
) -> Result<impl Fn(&Parts) -> Option<Key> + Clone + Send + Sync + use<>, Error> {
    header_name(name).map(by_header)
}

pub(crate) fn by_header(
    name: HeaderName,
) -> impl Fn(&Parts) -> Option<Key> + Clone + Send + Sync + 'static {
    let is_host = name == HOST;
    move |request| {
        if is_host {
            return host_key(request);
        }
        let value = request.headers.get(&name)?;
        (!value.is_empty()).then(|| value.into())
    }
}

/// The request's host, in lower case and with no port or final dot, in any version of HTTP.
///
/// Name it in the same way in a [`TierTable`](crate::TierTable).
pub fn host() -> impl Fn(&Parts) -> Option<Key> + Clone + Send + Sync + 'static {
    host_key
}

fn host_key(request: &Parts) -> Option<Key> {
    host::of(request).map(|host| host.as_slice().into())
}

/// The value of a query parameter, decoded, so that `a+b` and `a%20b` are one key.
///
/// An empty value is no key. All requests that repeat the parameter with different values share one
/// key, as servers disagree on which counts.
///
/// # Errors
///
/// If `name` is empty, or has a character that parts a query.
pub fn query(
    name: &str,
) -> Result<impl Fn(&Parts) -> Option<Key> + Clone + Send + Sync + use<>, Error> {
    if name.is_empty() || name.contains(['?', '&', '=', '#']) {
        return Err(Error::new(format!(
            "{} is not a parameter's name; write the name alone, as in \"api_key\"",
            Quoted(name)
        )));
    }
    let name: Arc<[u8]> = name.as_bytes().into();
    Ok(move |request: &Parts| only(values::query(request, &name)))
}

/// The value of a cookie, without quotes or percent-encoding.
///
/// An empty value is no key. All requests that repeat the cookie with different values share one
/// key, as servers disagree on which counts.
///
/// # Errors
///
/// If `name` is not a cookie's name.
pub fn cookie(
    name: &str,
) -> Result<impl Fn(&Parts) -> Option<Key> + Clone + Send + Sync + use<>, Error> {
    let is_allowed = |byte: u8| byte.is_ascii_graphic() && !b"=;,\"".contains(&byte);
    if name.is_empty() || !name.bytes().all(is_allowed) {
        return Err(Error::new(format!(
            "{} is not a cookie's name; write the name alone, as in \"session\"",
            Quoted(name)
        )));
    }
    let name: Arc<[u8]> = name.as_bytes().into();
    Ok(move |request: &Parts| only(values::cookie(request, &name)))
}

/// The user name in `Authorization: Basic`, whatever the password.
///
/// Nothing has checked that password yet, so anyone can spend a user's quota. That suits a limit on
/// failed logins.
pub fn basic_user() -> impl Fn(&Parts) -> Option<Key> + Clone + Send + Sync + 'static {
    |request| only(values::basic_user(request))
}

/// A client could put a new key in one value and its real one in another.
pub(super) fn only(mut values: impl Iterator<Item = Value>) -> Option<Key> {
    let first = values.next()?;
    if values.any(|other| other != first) {
        return Some(Key::missing());
    }
    (!first.is_empty()).then(|| first.as_slice().into())
}

/// The token in `Authorization: Bearer <token>`.
pub fn bearer_token() -> impl Fn(&Parts) -> Option<Key> + Clone + Send + Sync + 'static {
    |request| values::bearer(request.headers.get(AUTHORIZATION)?).map(Key::from)
}

/// A request extension, such as the user that an earlier layer has authenticated.
pub fn extension<T>() -> impl Fn(&Parts) -> Option<Key> + Clone + Send + Sync + 'static
where
    T: Clone + Into<Key> + Send + Sync + 'static,
{
    |request| {
        let found = request.extensions.get::<T>();
        if found.is_none() {
            missing_key::note_extension::<T>(request);
        }
        found.cloned().map(Into::into)
    }
}

/// The route that axum matched, such as `/users/{id}`.
#[cfg(feature = "axum")]
pub fn route() -> impl Fn(&Parts) -> Option<Key> + Clone + Send + Sync + 'static {
    |request| {
        request
            .extensions
            .get::<axum::extract::MatchedPath>()
            .map(|route| route.as_str().into())
    }
}

/// The request's path, normalised so that `/a/`, `//a`, `/%61` and `/a;b` are all `/a`.
pub fn path() -> impl Fn(&Parts) -> Option<Key> + Clone + Send + Sync + 'static {
    |request| Some(path::normalise(path::of(request), path::Reading::Loose).into())
}

/// The parameter `name` of a path that matches `pattern`, which is in axum's syntax.
///
/// ```
/// use tower_weir::{Quota, Rule, key};
///
/// let path = "/orgs/{org}/{*rest}";
/// let orgs = Rule::new("orgs", Quota::per_minute(600), key::param(path, "org")?).path(path);
/// # Ok::<(), tower_weir::Error>(())
/// ```
///
/// Every spelling of a value is one key: `acme`, `%61cme` and `acme;v=1`, or `7`, `007` and `+7`. Name it in the first way
/// in a [`TierTable`](crate::TierTable) or to a [`Handle`](crate::Handle). Requests in which servers would find
/// different values, as in `/orgs/a/../b/x`, all share one key.
///
/// # Errors
///
/// If `pattern` is not a path, or has no such parameter.
pub fn param(
    pattern: &str,
    name: &str,
) -> Result<impl Fn(&Parts) -> Option<Key> + Clone + Send + Sync + use<>, Error> {
    let param = Arc::new(Param::new(&[pattern], name, false)?);
    Ok(move |request: &Parts| param.key(request))
}

/// The same key in any letter case, for user names and e-mail addresses.
///
/// Name it in lower case in a [`TierTable`](crate::TierTable) or to a [`Handle`](crate::Handle).
pub fn ignore_case<K>(key: K) -> impl Fn(&Parts) -> Option<Key> + Clone + Send + Sync + 'static
where
    K: Fn(&Parts) -> Option<Key> + Send + Sync + 'static,
{
    let key = Arc::new(key);
    move |request| key(request).map(Key::folded)
}

/// Two keys joined. There is no key unless both are there.
pub fn both<A, B>(
    first: A,
    second: B,
) -> impl Fn(&Parts) -> Option<Key> + Clone + Send + Sync + 'static
where
    A: Fn(&Parts) -> Option<Key> + Send + Sync + 'static,
    B: Fn(&Parts) -> Option<Key> + Send + Sync + 'static,
{
    // Shared, so that the result is `Clone` whether or not its parts are.
    let parts = Arc::new((first, second));
    move |request| Some((parts.0(request)?, parts.1(request)?).into())
}

/// The first key, or the second where the first is missing.
///
/// If the second is text, it becomes `("or", text)`, so that a client cannot spend the quota of a
/// first key by naming it.
pub fn either<A, B>(
    first: A,
    second: B,
) -> impl Fn(&Parts) -> Option<Key> + Clone + Send + Sync + 'static
where
    A: Fn(&Parts) -> Option<Key> + Send + Sync + 'static,
    B: Fn(&Parts) -> Option<Key> + Send + Sync + 'static,
{
    let parts = Arc::new((first, second));
    move |request| parts.0(request).or_else(|| Some(as_second(parts.1(request)?, false)))
}

/// Marks `key` as the second of [`either`]. A joined key is marked only if `marks_joined`, because
/// released versions stored those unmarked.
pub(crate) fn as_second(key: Key, marks_joined: bool) -> Key {
    match key.kind() {
        Kind::Text => ("or", key).into(),
        Kind::Joined if marks_joined => ("or", key).into(),
        _ => key,
    }
}
