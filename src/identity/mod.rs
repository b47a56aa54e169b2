//! Whose quota a request spends.

mod case;
mod convert;
mod hash;

use std::{
    fmt,
    hash::{Hash, Hasher},
};

use smallvec::SmallVec;

pub(crate) use self::case::fold_case;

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
    /// The first `inline_len` bytes are the content, unless that is on the heap.
    inline: [u8; INLINE],
    inline_len: u8,
    heap: Option<Box<[u8]>>,
}

const INLINE: usize = 64;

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

impl Kind {
    const ALL: [Self; 8] = [
        Self::Global,
        Self::Missing,
        Self::Text,
        Self::Integer,
        Self::WideInteger,
        Self::NegativeInteger,
        Self::Address,
        Self::Joined,
    ];
}

impl Key {
    #[inline(always)]
    fn new(kind: Kind, bytes: &[u8]) -> Self {
        let mut key = Self {
            hash: hash::of(kind, bytes),
            kind,
            inline: [0; INLINE],
            inline_len: 0,
            heap: None,
        };
        match key.inline.get_mut(..bytes.len()) {
            Some(start) => {
                start.copy_from_slice(bytes);
                key.inline_len = bytes.len() as u8;
            }
            None => key.heap = Some(bytes.into()),
        }
        key
    }

    /// Stands in for the key within this process.
    #[inline]
    pub(crate) fn fingerprint(&self) -> u64 {
        self.hash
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

    /// What a store outside this process keeps instead of the key: the first half of the SHA-256 of
    /// [`to_bytes`](Self::to_bytes).
    #[cfg(any(
        feature = "redis",
        feature = "postgres-no-provider",
        feature = "sqlite"
    ))]
    pub(crate) fn digest(&self) -> [u8; 16] {
        use sha2::{Digest, Sha256};
        let hash = Sha256::new()
            .chain_update([self.kind as u8])
            .chain_update(self.content());
        let hash = hash.finalize();
        std::array::from_fn(|index| hash[index])
    }

    /// What a joined key was made of.
    pub(crate) fn parts(&self) -> impl Iterator<Item = Self> {
        let mut rest = self.content();
        std::iter::from_fn(move || {
            let kind = Kind::ALL.get(usize::from(*rest.split_off_first()?))?;
            let len = u64::from_le_bytes(rest.split_off(..8)?.try_into().ok()?);
            Some(Self::new(*kind, rest.split_off(..len as usize)?))
        })
    }

    #[inline]
    pub(crate) fn kind(&self) -> Kind {
        self.kind
    }

    #[inline]
    pub(crate) fn content(&self) -> &[u8] {
        (self.heap.as_deref()).unwrap_or(&self.inline[..usize::from(self.inline_len)])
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
