//! The hash that stands in for a key within this process.
//!
//! It is universal, under a random secret: whatever two keys a client picks, they collide with
//! probability at most 2^-62 if they have up to 32 bytes, and about `length × 2^-60` otherwise.
//! Hashes never leave the process, so a client learns nothing with which to pick better.

use std::{
    array,
    hash::{BuildHasher, RandomState},
    sync::LazyLock,
};

use polymur_hash::PolymurHash;

use super::Kind;

static SECRET: LazyLock<Secret> = LazyLock::new(|| {
    let random = RandomState::new();
    let wide = |index: u8| {
        u128::from(random.hash_one((index, 0u8))) << 64 | u128::from(random.hash_one((index, 1u8)))
    };
    Secret {
        pads: array::from_fn(|index| random.hash_one(index)),
        shape: wide(0),
        multiplier: wide(1) | 1,
        long: PolymurHash::new(wide(2)),
    }
});

struct Secret {
    pads: [u64; 4],
    shape: u128,
    multiplier: u128,
    long: PolymurHash,
}

/// Most keys are short, and for them PolymurHash takes as long as the rest of a check. They get
/// UMAC's NH, which maps them to 128 bits, and then multiply-shift, which maps those to 64.
#[inline(always)]
pub(super) fn of(kind: Kind, bytes: &[u8]) -> u64 {
    let secret = &*SECRET;
    let pair = |pads: usize, a: u64, b: u64| {
        u128::from(a.wrapping_add(secret.pads[pads]))
            * u128::from(b.wrapping_add(secret.pads[pads + 1]))
    };
    let word = |at: usize| u64::from_le_bytes(array::from_fn(|index| bytes[at..at + 8][index]));
    // The words may overlap. They cover every byte, so they differ for keys of the same length.
    let len = bytes.len();
    let sum = match len {
        ..8 => pair(
            0,
            bytes
                .iter()
                .fold(0, |word, &byte| word << 8 | u64::from(byte)),
            0,
        ),
        8..=16 => pair(0, word(0), word(len - 8)),
        17..=32 => pair(0, word(0), word(8)).wrapping_add(pair(2, word(len - 16), word(len - 8))),
        _ => return of_long(kind, bytes),
    };
    let shape = secret
        .shape
        .wrapping_mul((len << 4 | kind as usize) as u128);
    let hash = (sum.wrapping_add(shape).wrapping_mul(secret.multiplier) >> 64) as u64;
    // This loses nothing, and breaks up the regular steps that consecutive numbers would make.
    (hash ^ hash >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

#[inline(never)]
fn of_long(kind: Kind, bytes: &[u8]) -> u64 {
    SECRET.long.hash_with_tweak(bytes, kind as u64)
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn every_bit_the_length_and_the_kind_count() {
        let mut seen = HashSet::new();
        for (len, kind) in (0..70).flat_map(|len| [(len, Kind::Text), (len, Kind::Joined)]) {
            assert!(seen.insert(of(kind, &vec![0; len])));
            for bit in 0..8 * len {
                let mut bytes = vec![0; len];
                bytes[bit / 8] = 1 << (bit % 8);
                assert!(seen.insert(of(kind, &bytes)), "bit {bit} of {len} bytes");
            }
        }
    }

    #[test]
    fn consecutive_numbers_spread_evenly_over_every_byte() {
        let mut counts = [[0u32; 256]; 8];
        for number in 0..256_000u64 {
            for (counts, byte) in counts
                .iter_mut()
                .zip(of(Kind::Integer, &number.to_le_bytes()).to_le_bytes())
            {
                counts[usize::from(byte)] += 1;
            }
        }
        assert!(
            counts
                .as_flattened()
                .iter()
                .all(|count| (700..1_300).contains(count))
        );
    }
}
