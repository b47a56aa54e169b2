//! A rule's `when` and `unless`.
//!
//! The values in a condition may be secrets, so no message or description shows them.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
};

use http::request::Parts;
use serde::Deserialize;

use super::{
    part::{Part, Passing, Reader},
    secret,
    value::List,
};
use crate::{Key, http::path, identity::fold_case};

#[derive(Deserialize)]
#[serde(transparent)]
pub(super) struct RawConditions(BTreeMap<String, Written>);

#[derive(Deserialize)]
#[serde(untagged, expecting = "write text in quotes, or a list of texts")]
enum Written {
    Flag(bool),
    Texts(List),
}

/// The conditions of one `when` or `unless`. A request must meet all of them.
#[derive(Clone)]
pub(super) struct Conditions(Arc<[Condition]>);

struct Condition {
    part: Part,
    test: Test,
    /// How many values the condition lists.
    count: usize,
    /// Whether any client could meet the condition just by what it sends.
    is_open: bool,
}

enum Test {
    Present,
    Networks(Box<dyn Fn(&Parts) -> bool + Send + Sync>),
    Values(Values),
}

#[derive(Default)]
struct Values {
    /// The values with no wildcard. They are looked up by a keyed hash, so timing reveals nothing
    /// about a secret.
    exact: HashSet<Key>,
    /// The values with wildcards, each split into the pieces between its wildcards.
    patterns: Vec<Vec<Vec<u8>>>,
    ignore_case: bool,
}

impl Conditions {
    pub(super) fn parse(
        RawConditions(raw): &RawConditions,
        reader: &Reader<'_>,
    ) -> Result<Self, String> {
        if raw.is_empty() {
            return Err(r#"it is empty; write a condition, such as { "header:x-batch" = "*" }, or remove it"#.to_owned());
        }
        let each = raw.iter().map(|(name, written)| {
            let part = Part::parse(name, reader)?;
            let noun = part.noun();
            let texts = match written {
                Written::Flag(flag) => &[flag.to_string()][..],
                Written::Texts(List(texts)) => texts,
            };
            Condition::new(part, texts, reader).map_err(|why| format!("for the {noun}, {why}"))
        });
        Ok(Self(each.collect::<Result<_, _>>()?))
    }

    /// Whether none, some or all readings of the request pass. The condition that does worst decides.
    pub(super) fn passing(&self, request: &Parts) -> Passing {
        (self.0.iter().map(|it| it.passing(request)).min()).unwrap_or(Passing::All)
    }

    pub(super) fn parts(&self) -> impl Iterator<Item = &Part> {
        self.0.iter().map(|it| &it.part)
    }

    /// Whether any client could meet all the conditions, without needing a secret, a token or a
    /// listed address.
    pub(super) fn are_open(&self) -> bool {
        self.0.iter().all(|it| it.is_open)
    }

    /// Whether a client can fail the conditions by sending no token, or an invalid one.
    pub(super) fn need_a_token(&self) -> bool {
        self.parts().any(Part::is_claim)
    }

    pub(super) fn words(&self) -> String {
        let words = |it: &Condition| {
            let what = match (&it.test, it.count) {
                (Test::Present, _) => "is present".to_owned(),
                (Test::Networks(_), 1) => "is in the listed network".to_owned(),
                (Test::Networks(_), count) => format!("is in one of {count} listed networks"),
                (Test::Values(_), 1) => "matches the listed value".to_owned(),
                (Test::Values(_), count) => format!("matches one of {count} listed values"),
            };
            format!("the {} {what}", it.part.noun())
        };
        self.0.iter().map(words).collect::<Vec<_>>().join(", and ")
    }
}

impl Condition {
    fn new(part: Part, texts: &[String], reader: &Reader<'_>) -> Result<Self, String> {
        let is_any =
            |text: &String| !text.is_empty() && text.trim().bytes().all(|byte| byte == b'*');
        let test = match &part {
            Part::Global => Err("there is nothing to test; name a value, such as \"header:NAME\"")?,
            _ if texts.is_empty() => Err("the list is empty; give a value, or \"*\" for any")?,
            _ if texts.iter().any(|it| it.trim().is_empty()) => {
                Err("a value is empty; for any value, write \"*\"")?
            }
            _ if texts.iter().any(is_any) => Test::Present,
            Part::Ip(client_ip) => {
                let networks: Vec<_> = texts
                    .iter()
                    .map(|it| secret::expand(it))
                    .collect::<Result<_, _>>()?;
                let test = client_ip.within(networks).map_err(|_| "a value is not a network; write a CIDR such as \"10.0.0.0/8\", or one address")?;
                Test::Networks(Box::new(test))
            }
            _ => Test::Values(Values::new(&part, texts, reader)?),
        };
        let is_open = match (&part, &test) {
            (Part::Ip(_), Test::Present) => true,
            (Part::Ip(_), _) => texts.iter().any(|it| it.trim().ends_with("/0")),
            _ => !part.is_verified() && texts.iter().any(|it| !it.contains("${")),
        };
        Ok(Self {
            part,
            test,
            count: texts.len(),
            is_open,
        })
    }

    fn passing(&self, request: &Parts) -> Passing {
        match (&self.test, &self.part) {
            (Test::Networks(holds), _) if holds(request) => Passing::All,
            (Test::Networks(_), _) => Passing::None,
            (Test::Present, Part::Ip(client_ip)) => client_ip
                .address(request)
                .map_or(Passing::None, |_| Passing::All),
            (Test::Present, part) => part.test(request, |_| true),
            (Test::Values(values), part) => part.test(request, |it| values.contain(it)),
        }
    }
}

impl Values {
    fn new(part: &Part, texts: &[String], reader: &Reader<'_>) -> Result<Self, String> {
        let ignore_case = reader.ignore_case
            || part.is_host()
            || (reader.ignore_path_case && matches!(part, Part::Path | Part::Param(..)));
        let mut this = Self {
            ignore_case,
            ..Self::default()
        };
        for text in texts {
            // Split before expanding variables, so that a `*` in a secret is not taken for a wildcard.
            let pieces = text.trim().split('*').map(secret::expand_secret);
            let mut pieces: Vec<_> = pieces.collect::<Result<_, _>>()?;
            if let [whole] = &mut pieces[..] {
                *whole = whole.trim().to_owned();
            }
            this.insert(&pieces, |whole| part.key_of(whole))?;
            // A path is also tested exactly as it was sent, so add its percent-encoded spelling too.
            if matches!(part, Part::Path) {
                let sent: Vec<_> = pieces.iter().map(|it| path::as_sent(it)).collect();
                this.insert(&sent, |whole| Ok(whole.into()))?;
            }
        }
        Ok(this)
    }

    /// Adds a value, given as the pieces between its wildcards.
    fn insert(
        &mut self,
        pieces: &[String],
        key_of: impl Fn(&str) -> Result<Key, &'static str>,
    ) -> Result<(), &'static str> {
        if let [whole] = pieces {
            let key = key_of(whole)?;
            self.exact
                .insert(if self.ignore_case { key.folded() } else { key });
        } else {
            let cased = |it: &String| match self.ignore_case {
                true => fold_case(it.as_bytes()).into_vec(),
                false => it.clone().into_bytes(),
            };
            self.patterns.push(pieces.iter().map(cased).collect());
        }
        Ok(())
    }

    fn contain(&self, value: &[u8]) -> bool {
        let folded = self.ignore_case.then(|| fold_case(value));
        let value = folded.as_deref().unwrap_or(value);
        (!self.exact.is_empty() && self.exact.contains(&Key::from(value)))
            || self
                .patterns
                .iter()
                .any(|pieces| fits(pieces, value).is_some())
    }
}

/// Matches `value` against `pieces`, with anything allowed between them. No backtracking is needed,
/// because the earliest match of a piece leaves the most room for the rest.
fn fits(pieces: &[Vec<u8>], value: &[u8]) -> Option<()> {
    let [first, middle @ .., last] = pieces else {
        return None;
    };
    let mut rest = value.strip_prefix(&first[..])?.strip_suffix(&last[..])?;
    for piece in middle.iter().filter(|it| !it.is_empty()) {
        let at = rest.windows(piece.len()).position(|it| it == piece)?;
        rest = &rest[at + piece.len()..];
    }
    Some(())
}
