//! What converts into a key.

use std::{
    borrow::Cow,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
};

use bytes::Bytes;
use http::HeaderValue;

use super::{Key, Kind};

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
            #[inline]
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
    #[inline]
    fn from(n: u128) -> Self {
        match u64::try_from(n) {
            Ok(n) => Self::new(Kind::Integer, &n.to_le_bytes()),
            Err(_) => Self::new(Kind::WideInteger, &n.to_le_bytes()),
        }
    }
}

impl From<i128> for Key {
    #[inline]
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
            #[inline]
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
    #[inline]
    fn from(address: IpAddr) -> Self {
        match address.to_canonical() {
            IpAddr::V4(address) => Self::new(Kind::Address, &address.octets()),
            IpAddr::V6(address) => Self::new(Kind::Address, &address.octets()),
        }
    }
}

impl From<Ipv4Addr> for Key {
    #[inline]
    fn from(address: Ipv4Addr) -> Self {
        IpAddr::from(address).into()
    }
}

impl From<Ipv6Addr> for Key {
    #[inline]
    fn from(address: Ipv6Addr) -> Self {
        IpAddr::from(address).into()
    }
}

/// The port is dropped: a client picks a new one for each connection.
impl From<SocketAddr> for Key {
    #[inline]
    fn from(address: SocketAddr) -> Self {
        address.ip().into()
    }
}

macro_rules! from_reference {
    ($($value:ty),+) => {$(
        impl From<&$value> for Key {
            #[inline]
            fn from(value: &$value) -> Self {
                (*value).into()
            }
        }
    )+};
}
from_reference!(
    u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize, IpAddr, Ipv4Addr, Ipv6Addr,
    SocketAddr
);

impl From<&Key> for Key {
    #[inline]
    fn from(key: &Key) -> Self {
        key.clone()
    }
}
