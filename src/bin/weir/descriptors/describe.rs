//! What `weir check` says of a domain.

use std::collections::BTreeMap;

use super::{Limit, Mode};

const MAX_LISTED: usize = 200;

#[derive(Default)]
pub(super) struct Description {
    limits: usize,
    words: Vec<String>,
    /// The first line of each field that has no effect.
    ignored: BTreeMap<&'static str, usize>,
}

impl Description {
    /// `path` has each key, and whether it has a value. Values are left out, as they may be secrets.
    pub(super) fn add(&mut self, limit: &Limit, path: &[(&str, bool)], line: usize) {
        self.limits += 1;
        if self.limits > MAX_LISTED {
            return;
        }
        let entry = |&(key, has_value): &(&str, bool)| {
            format!(
                "{} {}",
                if has_value { "one" } else { "each" },
                key.escape_debug()
            )
        };
        let entries: Vec<_> = path.iter().map(entry).collect();
        let allowed = limit
            .rate
            .map_or("no limit".to_owned(), |rate| rate.quota.to_string());
        let mode = match limit.mode {
            Mode::Refuses => "",
            Mode::Quota => ", in quota mode",
            Mode::Shadow => ", in shadow mode",
        };
        self.words.push(format!(
            "Line {line}: {allowed} for {}{mode}, as {:?}.",
            entries.join(" and "),
            limit.label.text
        ));
    }

    pub(super) fn ignore(&mut self, field: &'static str, line: usize) {
        self.ignored.entry(field).or_insert(line);
    }

    pub(super) fn finish(mut self) -> Vec<String> {
        match self.limits {
            0 => self.words.push("It has no limits of its own.".to_owned()),
            1..=MAX_LISTED => {}
            limits => self
                .words
                .push(format!("There are {} more limits.", limits - MAX_LISTED)),
        }
        let ignored = |(field, line)| format!("`{field}`, first on line {line}, has no effect.");
        self.words.extend(self.ignored.into_iter().map(ignored));
        self.words
    }
}
