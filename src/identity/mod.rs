//! Whose quota a request spends.

mod hash;

use std::{
    borrow::Cow,
    fmt,
    hash::{Hash, Hasher},
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
};

use bytes::Bytes;
use http::HeaderValue;
use smallvec::SmallVec;

/// Whose quota a request spends.
///
/// Strings, bytes and header values with the same content are one key; so are integers of the same
/// value, and an IPv4 address and its IPv6-mapped form. Keys of different kinds never match. A
/// tuple joins parts without ambiguity. Up to 64 bytes are held without allocating.
///
/// Keys may be secrets, so `Debug` does not show them.
///
/// ```
/// use tower_weir::Key;
///
/// assert_eq!(Key::from("alice"), Key::from(b"alice"));
/// assert_eq!(Key::from(7u8), Key::from(7i64));
/// assert_ne!(Key::from(("ab", "c")), Key::from(("a", "bc")));
/// ```
#[derive(Clone, PartialEq, Eq)]
pub struct Key {
    hash: u64,
    kind: Kind,
    bytes: Content,
}

const INLINE: usize = 64;

/// Zeroed rather than left uninitialised, so that the compiler builds a short key in place.
#[derive(Clone, PartialEq, Eq)]
enum Content {
    Inline([u8; INLINE], u8),
    Heap(Box<[u8]>),
}

/// The discriminants are part of the stored format.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Global = 0,
    Missing = 1,
    Text = 2,
    Integer = 3,
    WideInteger = 4,
    NegativeInteger = 5,
    Address = 6,
    Joined = 7,
}

impl Key {
    #[inline(always)]
    fn new(kind: Kind, bytes: &[u8]) -> Self {
        let hash = hash::of(kind, bytes);
        let mut inline = [0; INLINE];
        let Some(start) = inline.get_mut(..bytes.len()) else {
            return Self {
                hash,
                kind,
                bytes: Content::Heap(bytes.into()),
            };
        };
        start.copy_from_slice(bytes);
        Self {
            hash,
            kind,
            bytes: Content::Inline(inline, bytes.len() as u8),
        }
    }

    /// Stands in for the key within this process. Each counter has a random `salt` of its own.
    #[inline(always)]
    pub(crate) fn fingerprint(&self, salt: u64) -> u64 {
        self.hash.wrapping_add(salt)
    }

    /// The one key that [`key::global`](crate::key::global) gives every request.
    #[inline]
    pub fn global() -> Self {
        Self::new(Kind::Global, &[])
    }

    /// The key shared by requests that have none.
    pub(crate) fn missing() -> Self {
        Self::new(Kind::Missing, &[])
    }

    /// An encoding that differs for different keys and is the same in every release.
    ///
    /// It contains the key in the clear. A [`Store`](crate::store::Store) should keep a digest.
    pub fn to_bytes(&self) -> Vec<u8> {
        [&[self.kind as u8], self.content()].concat()
    }

    #[inline]
    pub(crate) fn kind(&self) -> Kind {
        self.kind
    }

    #[inline]
    pub(crate) fn content(&self) -> &[u8] {
        match &self.bytes {
            Content::Inline(bytes, len) => &bytes[..usize::from(*len)],
            Content::Heap(bytes) => bytes,
        }
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.hash.hash(state);
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Key").finish_non_exhaustive()
    }
}

/// Joins any number of parts, as a tuple does.
impl FromIterator<Key> for Key {
    fn from_iter<I: IntoIterator<Item = Key>>(parts: I) -> Self {
        let mut joined = SmallVec::<[u8; INLINE]>::new();
        for part in parts {
            joined.push(part.kind as u8);
            joined.extend_from_slice(&(part.content().len() as u64).to_le_bytes());
            joined.extend_from_slice(part.content());
        }
        Self::new(Kind::Joined, &joined)
    }
}

macro_rules! from_tuple {
    ($(($($part:ident $index:tt),+)),+) => {$(
        impl<$($part: Into<Key>),+> From<($($part,)+)> for Key {
            fn from(parts: ($($part,)+)) -> Self {
                [$(parts.$index.into()),+].into_iter().collect()
            }
        }
    )+};
}
from_tuple!((A 0, B 1), (A 0, B 1, C 2), (A 0, B 1, C 2, D 3));

macro_rules! from_text {
    ($($method:ident: $($text:ty),+;)+) => {$($(
        impl From<$text> for Key {
            #[inline(always)]
            fn from(text: $text) -> Self {
                Self::new(Kind::Text, text.$method())
            }
        }
    )+)+};
}
from_text! {
    as_bytes: &str, &&str, String, &String, Box<str>, Arc<str>, Cow<'_, str>, HeaderValue, &HeaderValue;
    as_ref: &[u8], Vec<u8>, &Vec<u8>, Bytes, &Bytes;
}

impl<const N: usize> From<&[u8; N]> for Key {
    #[inline]
    fn from(bytes: &[u8; N]) -> Self {
        bytes.as_slice().into()
    }
}

impl<const N: usize> From<[u8; N]> for Key {
    #[inline]
    fn from(bytes: [u8; N]) -> Self {
        bytes.as_slice().into()
    }
}

impl From<u128> for Key {
    #[inline(always)]
    fn from(n: u128) -> Self {
        match u64::try_from(n) {
            Ok(n) => Self::new(Kind::Integer, &n.to_le_bytes()),
            Err(_) => Self::new(Kind::WideInteger, &n.to_le_bytes()),
        }
    }
}

impl From<i128> for Key {
    #[inline(always)]
    fn from(n: i128) -> Self {
        match u128::try_from(n) {
            Ok(n) => n.into(),
            Err(_) => Self::new(Kind::NegativeInteger, &n.to_le_bytes()),
        }
    }
}

macro_rules! from_integer {
    ($($wide:ty: $($narrow:ty),+;)+) => {$($(
        impl From<$narrow> for Key {
            #[inline(always)]
            fn from(n: $narrow) -> Self {
                (n as $wide).into()
            }
        }
    )+)+};
}
from_integer! {
    u128: u8, u16, u32, u64, usize;
    i128: i8, i16, i32, i64, isize;
}

/// The whole address. [`ClientIp::key_of`](crate::key::ClientIp::key_of) masks IPv6 first.
impl From<IpAddr> for Key {
    #[inline(always)]
    fn from(address: IpAddr) -> Self {
        match address.to_canonical() {
            IpAddr::V4(address) => Self::new(Kind::Address, &address.octets()),
            IpAddr::V6(address) => Self::new(Kind::Address, &address.octets()),
        }
    }
}

impl From<Ipv4Addr> for Key {
    #[inline(always)]
    fn from(address: Ipv4Addr) -> Self {
        IpAddr::from(address).into()
    }
}

impl From<Ipv6Addr> for Key {
    #[inline(always)]
    fn from(address: Ipv6Addr) -> Self {
        IpAddr::from(address).into()
    }
}

/// The port is dropped: a client picks a new one for each connection.
impl From<SocketAddr> for Key {
    #[inline(always)]
    fn from(address: SocketAddr) -> Self {
        address.ip().into()
    }
}

impl From<&Key> for Key {
    #[inline]
    fn from(key: &Key) -> Self {
        key.clone()
    }
}
