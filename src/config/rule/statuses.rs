//! A rule's `count_statuses`.

use std::{fmt, ops::RangeInclusive};

use http::StatusCode;

use crate::{config::value::List, error::Quoted};

pub(super) struct Statuses(Vec<RangeInclusive<u16>>);

impl Statuses {
    pub(super) fn parse(list: &List) -> Result<Self, String> {
        if list.0.is_empty() {
            return Err(
                "the list is empty, so nothing would count; name a status, such as \"401\""
                    .to_owned(),
            );
        }
        let range = |text: &String| {
            range(text.trim()).ok_or_else(|| {
                format!(
                    "{} is not a status; write one such as \"401\", a class such as \"4xx\", or a range such as \"400-403\"",
                    Quoted(text)
                )
            })
        };
        list.0.iter().map(range).collect::<Result<_, _>>().map(Self)
    }

    pub(super) fn contains(&self, status: StatusCode) -> bool {
        self.0.iter().any(|range| range.contains(&status.as_u16()))
    }
}

fn range(text: &str) -> Option<RangeInclusive<u16>> {
    let code = |text: &str| {
        text.trim()
            .parse()
            .ok()
            .filter(|code| (100..600).contains(code))
    };
    if let Some(class) = text.to_ascii_lowercase().strip_suffix("xx") {
        return code(&format!("{class}00")).map(|first| first..=first + 99);
    }
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    Some(code(first)?..=code(last)?).filter(|range| !range.is_empty())
}

impl fmt::Display for Statuses {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words = |range: &RangeInclusive<u16>| match range.clone().into_inner() {
            (first, last) if first == last => first.to_string(),
            (first, last) => format!("{first} to {last}"),
        };
        f.write_str(&self.0.iter().map(words).collect::<Vec<_>>().join(" or "))
    }
}
