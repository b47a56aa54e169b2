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

use http::{
    HeaderName,
    header::{AUTHORIZATION, HOST},
    request::Parts,
};

pub use super::client_ip::ClientIp;
use super::{field::header_name, path};
use crate::{Error, Key, identity::Kind};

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

/// The first value of a header. An empty value is no key.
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
    move |request| match request.uri.authority().filter(|_| is_host) {
        // HTTP/2 has no `Host`, and in HTTP/1.1 a host in the target overrides it.
        Some(authority) => authority.as_str().rsplit('@').next().map(Key::from),
        None => request
            .headers
            .get(&name)
            .filter(|value| !value.is_empty())
            .map(Key::from),
    }
}

/// The token in `Authorization: Bearer <token>`.
pub fn bearer_token() -> impl Fn(&Parts) -> Option<Key> + Clone + Send + Sync + 'static {
    |request| {
        let (scheme, token) = request
            .headers
            .get(AUTHORIZATION)?
            .as_bytes()
            .split_at_checked(7)?;
        let token = token.trim_ascii();
        (scheme.eq_ignore_ascii_case(b"bearer ") && !token.is_empty()).then(|| token.into())
    }
}

/// A request extension, such as the user that an earlier layer has authenticated.
pub fn extension<T>() -> impl Fn(&Parts) -> Option<Key> + Clone + Send + Sync + 'static
where
    T: Clone + Into<Key> + Send + Sync + 'static,
{
    |request| request.extensions.get::<T>().cloned().map(Into::into)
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

/// Two keys joined. There is no key unless both are there.
pub fn both<A, B>(first: A, second: B) -> impl Fn(&Parts) -> Option<Key> + Send + Sync + 'static
where
    A: Fn(&Parts) -> Option<Key> + Send + Sync + 'static,
    B: Fn(&Parts) -> Option<Key> + Send + Sync + 'static,
{
    move |request| Some((first(request)?, second(request)?).into())
}

/// The first key, or the second where the first is missing.
///
/// If the second is text, it becomes `("or", text)`, so that a client cannot spend the quota of a
/// first key by naming it.
pub fn either<A, B>(first: A, second: B) -> impl Fn(&Parts) -> Option<Key> + Send + Sync + 'static
where
    A: Fn(&Parts) -> Option<Key> + Send + Sync + 'static,
    B: Fn(&Parts) -> Option<Key> + Send + Sync + 'static,
{
    move |request| {
        first(request).or_else(|| {
            second(request).map(|key| {
                if key.kind() == Kind::Text {
                    ("or", key).into()
                } else {
                    key
                }
            })
        })
    }
}
