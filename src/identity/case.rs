//! Ignoring letter case.

use smallvec::SmallVec;

use super::{INLINE, Key, Kind};

/// `text` in lower case, the same for all its cases. Bytes that are not UTF-8 stay as they are.
pub(crate) fn fold_case(text: &[u8]) -> SmallVec<[u8; INLINE]> {
    if text.is_ascii() {
        return text.iter().map(u8::to_ascii_lowercase).collect();
    }
    let mut folded = SmallVec::new();
    for chunk in text.utf8_chunks() {
        // Going by way of upper case unites letters that have two lower cases, such as σ and ς.
        let upper =
            (chunk.valid().chars().flat_map(char::to_lowercase)).flat_map(char::to_uppercase);
        for char in upper.flat_map(char::to_lowercase) {
            folded.extend_from_slice(char.encode_utf8(&mut [0; 4]).as_bytes());
        }
        folded.extend_from_slice(chunk.invalid());
    }
    folded
}

impl Key {
    /// The key with the case of its text folded, in every part.
    pub(crate) fn folded(self) -> Self {
        match self.kind {
            Kind::Text => Self::new(Kind::Text, &fold_case(self.content())),
            Kind::Joined => self.parts().map(Self::folded).collect(),
            _ => self,
        }
    }
}
