//! Patterns for paths, in axum's syntax.
//!
//! A router such as `matchit` finds the one best route, and refuses routes that overlap. Here every
//! rule that matches applies, so this is a tree of segments that is searched down all its branches.

use hashbrown::HashTable;
use smallvec::SmallVec;

const MAX_PATTERN_LEN: usize = 1_024;

/// Indices of rules.
pub(crate) type Matches = SmallVec<[usize; 8]>;

/// A node of the tree. The root stands for the empty path.
#[derive(Clone, Debug, Default)]
pub(super) struct RouteTree {
    rules: Vec<usize>,
    literals: HashTable<(Vec<u8>, RouteTree)>,
    captures: Vec<(Capture, RouteTree)>,
}

/// `prefix{name}suffix`, or `prefix{*name}`.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Capture {
    prefix: Vec<u8>,
    suffix: Vec<u8>,
    takes_rest: bool,
}

impl Capture {
    /// Whether `text` has at least `least` bytes between the prefix and the suffix.
    fn fits(&self, text: &[u8], least: usize) -> bool {
        let Self { prefix, suffix, .. } = self;
        // Usually both are empty, and glibc's `memcmp` takes 100 ns over an empty vector's pointer.
        text.len() >= prefix.len() + least + suffix.len()
            && (prefix.is_empty() || text.starts_with(prefix))
            && (suffix.is_empty() || text.ends_with(suffix))
    }
}

enum Segment {
    Literal(Vec<u8>),
    /// With its name.
    Capture(Capture, Vec<u8>),
}

/// One pattern, from which a path's parameters can be read.
pub(super) struct Pattern(Vec<Segment>);

impl Pattern {
    /// For a pattern that has been [checked](check).
    pub(super) fn parse(pattern: &[u8]) -> Result<Self, &'static str> {
        let segments: Vec<_> = (pattern.split(|&byte| byte == b'/').skip(1))
            .map(segment)
            .collect::<Result<_, _>>()?;
        let takes_rest = |segment: &Segment| matches!(segment, Segment::Capture(capture, _) if capture.takes_rest);
        if segments.iter().rev().skip(1).any(takes_rest) {
            return Err("put {*rest} at the end");
        }
        Ok(Self(segments))
    }

    pub(super) fn position_of(&self, name: &[u8]) -> Option<usize> {
        (self.0.iter()).position(|it| matches!(it, Segment::Capture(_, own) if own == name))
    }

    /// What the segment at `position` captures, if all of `path` matches as it would in a [`RouteTree`].
    pub(super) fn capture<'a>(&self, mut path: &'a [u8], position: usize) -> Option<&'a [u8]> {
        let mut found = None;
        for (at, segment) in self.0.iter().enumerate() {
            let rest = path.strip_prefix(b"/")?;
            let takes_rest = matches!(segment, Segment::Capture(capture, _) if capture.takes_rest);
            let end = rest
                .iter()
                .position(|&byte| byte == b'/')
                .filter(|_| !takes_rest);
            let text;
            (text, path) = rest.split_at(end.unwrap_or(rest.len()));
            match segment {
                Segment::Literal(literal) if literal == text => {}
                Segment::Capture(capture, _)
                    if capture.fits(text, usize::from(path.is_empty())) =>
                {
                    if at == position {
                        found = text.get(capture.prefix.len()..text.len() - capture.suffix.len());
                    }
                }
                _ => return None,
            }
        }
        found.filter(|_| path.is_empty())
    }
}

impl RouteTree {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.literals.is_empty() && self.captures.is_empty()
    }

    /// Adds a pattern that has been [checked](check).
    pub(super) fn insert(&mut self, pattern: &[u8], rule: usize) -> Result<(), &'static str> {
        let Pattern(segments) = Pattern::parse(pattern)?;
        let mut node = self;
        for segment in segments {
            node = match segment {
                Segment::Literal(text) => {
                    let is_known = |(known, _): &(Vec<u8>, Self)| *known == text;
                    let entry = node
                        .literals
                        .entry(hash(&text), is_known, |(known, _)| hash(known));
                    &mut entry.or_insert((text, Self::default())).into_mut().1
                }
                Segment::Capture(capture, _) => {
                    let index = node
                        .captures
                        .iter()
                        .position(|(known, _)| *known == capture)
                        .unwrap_or_else(|| {
                            node.captures.push((capture, Self::default()));
                            node.captures.len() - 1
                        });
                    &mut node.captures[index].1
                }
            };
        }
        node.rules.push(rule);
        Ok(())
    }

    /// Adds the rules whose patterns match `path`. Recursion is as deep as the longest pattern,
    /// whatever the path.
    pub(super) fn find(&self, path: &[u8], matches: &mut Matches) {
        let Some(rest) = path.strip_prefix(b"/") else {
            if path.is_empty() {
                self.rules.iter().for_each(|&rule| matches.push(rule));
            }
            return;
        };
        let split = || {
            rest.split_at(
                rest.iter()
                    .position(|&byte| byte == b'/')
                    .unwrap_or(rest.len()),
            )
        };
        if !self.literals.is_empty() {
            let (segment, after) = split();
            if let Some((_, node)) = self
                .literals
                .find(hash(segment), |(text, _)| text == segment)
            {
                node.find(after, matches);
            }
        }
        for (capture, node) in &self.captures {
            let (text, after) = if capture.takes_rest {
                (rest, &[][..])
            } else {
                split()
            };
            // axum lets a capture be empty anywhere but at the end of the path.
            if capture.fits(text, usize::from(after.is_empty())) {
                node.find(after, matches);
            }
        }
    }
}

/// Only patterns are put in the tables, never a request's text, so the hash needs no secret.
#[inline]
fn hash(segment: &[u8]) -> u64 {
    let mix = |hash: u64, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let hash = segment.iter().fold(0, mix);
    hash ^ hash >> 32
}

/// What can be told of a pattern before it is normalised.
pub(super) fn check(pattern: &str) -> Result<(), &'static str> {
    if !pattern.starts_with('/') {
        return Err("start it with '/'");
    }
    if pattern.len() > MAX_PATTERN_LEN {
        return Err("use at most 1,024 bytes");
    }
    if pattern.contains(['?', '#']) {
        return Err("leave out the query; rules match on the path alone");
    }
    Ok(())
}

fn segment(mut text: &[u8]) -> Result<Segment, &'static str> {
    if text.starts_with(b":") {
        return Err("write a capture as {name}, not :name");
    }
    let mut literal = Vec::new();
    let mut capture = None;
    loop {
        text = match text {
            [] => break,
            [brace @ b'{', b'{', rest @ ..] | [brace @ b'}', b'}', rest @ ..] => {
                literal.push(*brace);
                rest
            }
            [b'{', rest @ ..] if capture.is_none() => {
                let end = rest
                    .iter()
                    .position(|&byte| byte == b'}')
                    .ok_or("close the '{'")?;
                if matches!(&rest[..end], b"" | b"*") {
                    return Err("name the capture, as in {id} or {*rest}");
                }
                if rest[..end].contains(&b':') {
                    return Err("a capture takes no pattern; write just {name}");
                }
                let ([b'*', name @ ..] | name) = &rest[..end];
                capture = Some((std::mem::take(&mut literal), rest[0] == b'*', name.to_vec()));
                &rest[end + 1..]
            }
            [b'{' | b'}', ..] => {
                return Err("use one {name} in a segment, and double any other brace");
            }
            [b'*', ..] => return Err("write a wildcard as {*rest}, not *"),
            [byte, rest @ ..] => {
                literal.push(*byte);
                rest
            }
        };
    }
    match capture {
        None => Ok(Segment::Literal(literal)),
        Some((_, true, _)) if !literal.is_empty() => Err("put {*rest} at the end"),
        Some((prefix, takes_rest, name)) => Ok(Segment::Capture(
            Capture {
                prefix,
                suffix: literal,
                takes_rest,
            },
            name,
        )),
    }
}
