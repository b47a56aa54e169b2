//! What each limit of a domain is called.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use super::Label;
use crate::view::words::digest;

const MAX_NAME: usize = 200;

/// A longer value is taken for a secret.
const MAX_PLAIN: usize = 24;

/// So is the value of a key with one of these in it.
const SECRET_WORDS: [&str; 8] = [
    "apikey",
    "auth",
    "cookie",
    "credential",
    "password",
    "secret",
    "session",
    "token",
];

/// A limit is called by its `name`, or else by its keys. Where the keys of several are the same, the file's values
/// tell them apart.
#[derive(Default)]
pub(super) struct Names {
    /// The stored names of limits with no `name`, each with whether it has come more than once.
    unnamed: HashMap<String, bool>,
    /// Those that came more than once when the file was read before.
    shared: HashSet<String>,
    by_name: HashMap<String, Arc<Label>>,
    pub(super) labels: Vec<Arc<Label>>,
}

impl Names {
    /// `path` has each key and value down to the limit.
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
        // Two that are shown alike may be stored apart.
        self.by_name
            .entry(format!("{stored}\t{shown}"))
            .or_insert_with(new)
            .clone()
    }

    /// For reading the file again, if any limits came out with one name.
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
    let letters = key.to_ascii_lowercase().replace(['-', '_'], "");
    let is_secret = letters == "key" || SECRET_WORDS.iter().any(|word| letters.contains(word));
    match value {
        "" => key,
        _ if value.len() > MAX_PLAIN || (is_secret && !value.contains('*')) => {
            format!("{key}_{}", digest(value.as_bytes()))
        }
        _ => format!("{key}_{value}"),
    }
}
