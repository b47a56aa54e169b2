//! YAML as a tree that remembers its lines, and the text of its scalars as it was written.
//!
//! `value: 007` must stay `007`, and an error in what a file means needs a line, so serde is no help.

mod parse;

use std::rc::Rc;

pub(crate) use self::parse::parse;

pub(crate) struct Node {
    pub(crate) line: usize,
    value: Value,
}

enum Value {
    Null,
    Text(String),
    List(Vec<Rc<Node>>),
    /// Each key, and then its value.
    Map(Vec<Rc<Node>>),
}

/// What is wrong, and on which line.
pub(crate) struct Problem {
    pub(crate) line: usize,
    pub(crate) message: String,
}

/// A map's fields that have a value, after any merges.
pub(crate) struct Fields<'a>(Vec<(&'a str, &'a Node)>);

impl Node {
    pub(crate) fn problem<T>(&self, message: impl Into<String>) -> Result<T, Problem> {
        Err(Problem {
            line: self.line,
            message: message.into(),
        })
    }

    pub(crate) fn is_null(&self) -> bool {
        matches!(self.value, Value::Null)
    }

    pub(crate) fn text(&self) -> Result<&str, Problem> {
        match &self.value {
            Value::Text(text) => Ok(text),
            _ => self.problem("give one value here; put it in quotes if it has brackets"),
        }
    }

    /// As YAML 1.1 writes it, which is what envoyproxy/ratelimit reads.
    pub(crate) fn flag(&self) -> Result<bool, Problem> {
        match &*self.text()?.to_ascii_lowercase() {
            "true" | "yes" | "y" | "on" => Ok(true),
            "false" | "no" | "n" | "off" => Ok(false),
            _ => self.problem("write true or false"),
        }
    }

    /// As YAML 1.1 writes it.
    pub(crate) fn number(&self) -> Result<u32, Problem> {
        let text = self.text()?.trim().replace('_', "");
        let prefixes = [("0x", 16), ("0o", 8), ("0b", 2), ("0", 8), ("", 10)];
        let read =
            |&(prefix, radix)| u32::from_str_radix(text.strip_prefix::<&str>(prefix)?, radix).ok();
        match prefixes.iter().find_map(read) {
            Some(number) => Ok(number),
            None => self.problem(format!(
                "write a whole number from 0 to {}, with no commas",
                u32::MAX
            )),
        }
    }

    pub(crate) fn list(&self) -> Result<&[Rc<Self>], Problem> {
        match &self.value {
            Value::List(items) => Ok(items),
            _ => self.problem("this is a list; start each of its entries with `- `"),
        }
    }

    /// `unknown` says what to do about a field that is not among those `known`.
    pub(crate) fn fields(
        &self,
        known: &[&str],
        unknown: &impl Fn(&str) -> String,
    ) -> Result<Fields<'_>, Problem> {
        let Value::Map(items) = &self.value else {
            return self.problem(format!("fields belong here, such as `{}: ...`; check the indentation, and the space after each colon", known[0]));
        };
        let (mut own, mut merged) = (Vec::new(), Vec::new());
        for [key, value] in items.as_chunks().0 {
            match key.text()? {
                "<<" => {
                    for source in value.list().unwrap_or(std::slice::from_ref(value)) {
                        merged.extend(source.fields(known, unknown)?.0);
                    }
                }
                name if !known.contains(&name) => return key.problem(unknown(name)),
                name if own.iter().any(|(earlier, _)| *earlier == name) => {
                    return key.problem(format!(
                        "`{name}` is given twice; remove one, or start a new entry with `- `"
                    ));
                }
                name => own.push((name, &**value)),
            }
        }
        own.extend(merged);
        Ok(Fields(own))
    }
}

impl<'a> Fields<'a> {
    pub(crate) fn get(&self, name: &str) -> Option<&'a Node> {
        let (_, value) = self.0.iter().find(|(known, _)| *known == name)?;
        (!value.is_null()).then_some(value)
    }

    /// Empty if it is absent.
    pub(crate) fn text(&self, name: &str) -> Result<&'a str, Problem> {
        self.get(name).map_or(Ok(""), Node::text)
    }

    pub(crate) fn flag(&self, name: &str) -> Result<bool, Problem> {
        self.get(name).map_or(Ok(false), Node::flag)
    }

    pub(crate) fn list(&self, name: &str) -> Result<&'a [Rc<Node>], Problem> {
        self.get(name).map_or(Ok(&[]), Node::list)
    }
}
