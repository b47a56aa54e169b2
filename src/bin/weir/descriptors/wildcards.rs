//! Values with `*` in them, and the first that matches.

use std::collections::{BTreeMap, HashMap};

/// Patterns are found by the text before their first `*` and after their last, so that thousands of them
/// cost no more than a few.
#[derive(Default)]
pub(super) struct Wildcards(BTreeMap<(usize, usize), ByEnds>);

/// By those two texts joined, for patterns whose two have the same lengths.
type ByEnds = HashMap<Vec<u8>, Vec<Pattern>>;

struct Pattern {
    /// The texts between one `*` and the next.
    middle: Vec<Vec<u8>>,
    place: usize,
}

impl Wildcards {
    /// Each must have a greater `place` than the last. A value with no `*` is left out.
    pub(super) fn insert(&mut self, value: &str, place: usize) {
        if let [start, middle @ .., end] = &value.split('*').collect::<Vec<_>>()[..] {
            let middle = middle
                .iter()
                .filter(|it| !it.is_empty())
                .map(|it| it.as_bytes().to_vec())
                .collect();
            let by_ends = self.0.entry((start.len(), end.len())).or_default();
            by_ends
                .entry([*start, *end].concat().into())
                .or_default()
                .push(Pattern { middle, place });
        }
    }

    /// The least place of a pattern that matches.
    pub(super) fn find(&self, value: &[u8]) -> Option<usize> {
        let mut ends = Vec::new();
        let first_of = |(&(start, end), by_ends): (&(usize, usize), &ByEnds)| {
            let (start, rest) = value.split_at_checked(start)?;
            let (between, end) = rest.split_at(rest.len().checked_sub(end)?);
            ends.clear();
            ends.extend(start.iter().chain(end));
            let found = by_ends
                .get(&ends)?
                .iter()
                .find(|pattern| pattern.is_within(between));
            found.map(|pattern| pattern.place)
        };
        self.0.iter().filter_map(first_of).min()
    }
}

impl Pattern {
    fn is_within(&self, text: &[u8]) -> bool {
        let after = |rest: usize, part: &Vec<u8>| {
            let found = text[rest..]
                .windows(part.len())
                .position(|window| window == part)?;
            Some(rest + found + part.len())
        };
        self.middle.iter().try_fold(0, after).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn naive(pattern: &[u8], text: &[u8]) -> bool {
        match (pattern, text) {
            ([b'*', rest @ ..], _) => (0..=text.len()).any(|skip| naive(rest, &text[skip..])),
            ([wanted, rest @ ..], [found, text @ ..]) => wanted == found && naive(rest, text),
            _ => pattern.is_empty() && text.is_empty(),
        }
    }

    #[test]
    fn the_first_pattern_that_matches_is_found() {
        let random = &mut fastrand::Rng::with_seed(1);
        let mut word = |letters: &[char]| -> String {
            (0..random.usize(..6))
                .map(|_| *random.choice(letters).unwrap())
                .collect()
        };
        for _ in 0..500 {
            let patterns: Vec<_> = (0..6).map(|_| word(&['a', 'b', '*'])).collect();
            let mut wildcards = Wildcards::default();
            (patterns.iter().enumerate())
                .for_each(|(place, pattern)| wildcards.insert(pattern, place));
            for text in (0..20).map(|_| word(&['a', 'b'])) {
                let first = (patterns.iter())
                    .position(|it| it.contains('*') && naive(it.as_bytes(), text.as_bytes()));
                assert_eq!(
                    wildcards.find(text.as_bytes()),
                    first,
                    "{text} in {patterns:?}"
                );
            }
        }
    }
}
