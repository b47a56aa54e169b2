//! What is wrong with a configuration, where, and what was probably meant.

use std::fmt;

use crate::error::Quoted;

#[derive(Debug)]
pub(super) struct Problem {
    /// From the field up to the top of the file.
    pub(super) place: Vec<Step>,
    message: String,
}

#[derive(Debug)]
pub(super) enum Step {
    Field(&'static str),
    Element(usize),
}

impl Problem {
    pub(super) fn under(mut self, table: &'static str) -> Self {
        self.place.push(Step::Field(table));
        self
    }

    pub(super) fn in_element(mut self, index: usize) -> Self {
        self.place.push(Step::Element(index));
        self
    }

    pub(super) fn about(self, subject: &str) -> Self {
        Self {
            message: format!("{subject}: {}", self.message),
            ..self
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

/// Pins an error on a field.
pub(super) trait At<T> {
    fn at(self, field: &'static str) -> Result<T, Problem>;
}

impl<T, E: fmt::Display> At<T> for Result<T, E> {
    fn at(self, field: &'static str) -> Result<T, Problem> {
        self.map_err(|error| Problem {
            place: vec![Step::Field(field)],
            message: format!("`{field}`: {error}"),
        })
    }
}

/// Refuses the first of `fields` that is set.
pub(super) fn forbid(fields: &[(&'static str, bool)], why: &str) -> Result<(), Problem> {
    fields
        .iter()
        .find(|(_, set)| *set)
        .map_or(Ok(()), |(field, _)| Err(why).at(field))
}

/// The option that `text` names, in any letter case, and with `_` or a space for `-`.
pub(super) fn choose<T: Clone>(text: &str, options: &[(&str, T)]) -> Result<T, String> {
    let wanted = text.trim().replace(['_', ' '], "-");
    if let Some((_, option)) = options
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(&wanted))
    {
        return Ok(option.clone());
    }
    let names: Vec<&str> = options.iter().map(|(name, _)| *name).collect();
    Err(format!(
        "{} is not known; {}",
        Quoted(text),
        suggest(&wanted, &names)
    ))
}

/// The nearest of `names` to a misspelling, or all of them if none is near.
pub(super) fn suggest(text: &str, names: &[&str]) -> String {
    let text: String = text.chars().take(64).flat_map(char::to_lowercase).collect();
    let likeness = |name: &str| strsim::jaro_winkler(&text, &name.to_lowercase());
    match names
        .iter()
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
    {
        Some(nearest) if likeness(nearest) > 0.8 => format!("did you mean `{nearest}`?"),
        _ => format!("use one of `{}`", names.join("`, `")),
    }
}
