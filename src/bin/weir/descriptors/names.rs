//! Choosing a name for each limit of a domain.

use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
    sync::Arc,
};

use super::Label;
use crate::view::words::digest;

const MAX_NAME: usize = 200;

/// A value longer than this is treated as a secret. So is a value of at least half this length that has
/// a digit, unless it is a path or an IP address.
const MAX_PLAIN: usize = 24;

/// A value is also treated as a secret if its key contains one of these words.
const SECRET_WORDS: [&str; 9] = [
    "auth",
    "cookie",
    "credential",
    "key",
    "pass",
    "secret",
    "session",
    "signature",
    "token",
];

/// A limit is named by its `name` field, or else by the keys of its descriptors. If several limits have
/// the same keys, the values in the file are added to tell them apart.
#[derive(Default)]
pub(super) struct Names {
    /// The stored name of each limit that has no `name`, and whether several limits have that stored name.
    unnamed: HashMap<String, bool>,
    /// The stored names that several limits had in the first pass over the file.
    shared: HashSet<String>,
    by_name: HashMap<String, Arc<Label>>,
    pub(super) labels: Vec<Arc<Label>>,
}

impl Names {
    /// `path` has the key and value of each descriptor down to the limit.
    pub(super) fn label(
        &mut self,
        domain: &str,
        path: &[(&str, &str)],
        name: &str,
        sentence: impl FnOnce() -> String,
    ) -> Arc<Label> {
        let stored = match name {
            "" => Label::stored_name([domain].into_iter().chain(path.iter().map(|it| it.0))),
            name => Label::stored_name([domain, name]),
        };
        let mut shown = stored.clone();
        if name.is_empty() {
            self.unnamed
                .entry(stored.clone())
                .and_modify(|it| *it = true)
                .or_default();
            if self.shared.contains(&stored) {
                let entries: Vec<_> = path.iter().map(|&(key, value)| entry(key, value)).collect();
                let domain = Label::stored_name([domain]);
                shown = Label::join(
                    [&domain].into_iter().chain(&entries).map(String::as_str),
                    MAX_NAME,
                );
            }
        }
        let new = || {
            self.labels
                .push(Label::new(stored.clone(), shown.clone(), sentence()));
            self.labels[self.labels.len() - 1].clone()
        };
        // Two limits with the same shown name may have different stored names, so look up by both.
        self.by_name
            .entry(format!("{stored}\t{shown}"))
            .or_insert_with(new)
            .clone()
    }

    /// The state for a second pass over the file, if several unnamed limits got the same name in this pass.
    pub(super) fn told_apart(&self) -> Option<Self> {
        let shared: HashSet<_> = self
            .unnamed
            .iter()
            .filter(|it| *it.1)
            .map(|it| it.0.clone())
            .collect();
        (!shared.is_empty()).then(|| Self {
            shared,
            ..Self::default()
        })
    }
}

/// `key_value`, as in envoyproxy/ratelimit's statistics.
fn entry(key: &str, value: &str) -> String {
    let key = Label::stored_name([key]);
    match value {
        "" => key,
        // A name must be ASCII, so a non-ASCII value is hashed too. Otherwise different values would
        // give the same name.
        _ if may_be_secret(&key, value) || !value.is_ascii() => {
            format!("{key}_{}", digest(value.as_bytes()))
        }
        _ => format!("{key}_{value}"),
    }
}

fn may_be_secret(key: &str, value: &str) -> bool {
    let key = key.to_ascii_lowercase();
    let is_named_so = key != "generic_key" && SECRET_WORDS.iter().any(|word| key.contains(word));
    let looks_random = value.len() >= MAX_PLAIN / 2
        && value.contains(|char: char| char.is_ascii_digit())
        && !value.starts_with('/')
        && value.parse::<IpAddr>().is_err();
    value.len() > MAX_PLAIN || looks_random || (is_named_so && !value.contains('*'))
}
