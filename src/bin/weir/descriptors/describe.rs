//! The description of a domain that `weir check` prints.

use std::collections::BTreeMap;

use tower_weir::__sidecar::describe_quota;

use super::{Limit, Mode, Rate};

const MAX_LISTED: usize = 200;

#[derive(Default)]
pub(super) struct Description {
    limits: usize,
    words: Vec<String>,
    /// Each field that has no effect, with the number of the first line that uses it.
    ignored: BTreeMap<&'static str, usize>,
}

impl Description {
    pub(super) fn add(&mut self, limit: &Limit, path: &[(&str, &str)], line: usize) {
        self.limits += 1;
        if self.limits <= MAX_LISTED {
            let allowed = allowance(limit.rate, path, limit.mode, limit.is_shadow);
            self.words.push(format!(
                "Line {line}: {allowed}, as {:?}.",
                limit.label.name
            ));
        }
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

/// Describes a limit in words. `path` has the key and value of each descriptor down to the limit. The
/// values are left out of the text, as they may be secrets.
pub(super) fn allowance(
    rate: Option<Rate>,
    path: &[(&str, &str)],
    mode: Mode,
    is_shadow: bool,
) -> String {
    let entry = |&(key, value): &(&str, &str)| {
        let key: String = key.chars().take(80).flat_map(char::escape_debug).collect();
        format!("{} {key}", if value.is_empty() { "each" } else { "one" })
    };
    let entries: Vec<_> = path.iter().map(entry).collect();
    let allowed = rate.map_or("no limit".to_owned(), |rate| describe_quota(&rate.quota));
    let mode = match (mode, is_shadow) {
        (Mode::Refuses, false) => "",
        (Mode::Quota, false) => ", in quota mode",
        (Mode::Refuses, true) => ", in shadow mode",
        (Mode::Quota, true) => ", in quota and shadow mode",
    };
    format!("{allowed} for {}{mode}", entries.join(" and "))
}
