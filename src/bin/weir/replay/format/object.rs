//! One line of JSON.

use std::{borrow::Cow, fmt};

use serde::{
    Deserialize, Deserializer,
    de::{MapAccess, Visitor},
};
use serde_json::value::RawValue;

use crate::replay::record::Fault;

/// Parses the JSON object at the end of `line`, and passes it to `read`.
pub(super) fn with_object<T>(
    line: &[u8],
    read: impl FnOnce(&Object<'_>) -> Result<T, Fault>,
) -> Result<T, Fault> {
    let start = memchr::memchr(b'{', line).ok_or(Fault::NotTheFormat)?;
    let text = match str::from_utf8(&line[start..]) {
        Ok(text) => text.into(),
        Err(_) => String::from_utf8_lossy(&line[start..]),
    };
    match serde_json::from_str(&text) {
        Ok(object) => read(&object),
        Err(error) if error.is_eof() => Err(Fault::CutShort),
        Err(_) => Err(Fault::NotTheFormat),
    }
}

/// An object whose values are parsed only when asked for.
pub(super) struct Object<'a>(pub(super) Vec<(Text<'a>, &'a RawValue)>);

/// A string that is borrowed unless it has escapes.
#[derive(Deserialize)]
pub(super) struct Text<'a>(#[serde(borrow)] pub(super) Cow<'a, str>);

impl<'a> Object<'a> {
    pub(super) fn raw(&self, name: &str) -> Option<&'a RawValue> {
        let found = self.0.iter().find(|(Text(other), _)| other == name);
        found.map(|&(_, value)| value)
    }

    /// Looks up `name`, in which a dot may either lead into a nested object or be part of a key.
    pub(super) fn nested(&self, name: &str) -> Option<&'a RawValue> {
        let inside =
            |(Text(key), value): &(Text<'a>, &'a RawValue)| match name.strip_prefix(&**key)? {
                "" => Some(*value),
                rest => {
                    let rest = rest.strip_prefix('.')?;
                    serde_json::from_str::<Self>(value.get()).ok()?.nested(rest)
                }
            };
        self.0.iter().find_map(inside)
    }

    /// Whether the object looks like a program's own log message.
    pub(super) fn is_message(&self) -> bool {
        let has = |names: [&str; 2]| names.iter().any(|name| self.raw(name).is_some());
        has(["level", "severity"]) && has(["msg", "message"])
    }

    pub(super) fn get<T: Deserialize<'a>>(&self, name: &str) -> Option<T> {
        serde_json::from_str(self.raw(name)?.get()).ok()
    }

    /// Reads a status, which a log shipper may have turned into a string or a float.
    pub(super) fn status(&self, name: &str) -> Option<u16> {
        let text = self.raw(name)?.get().trim_matches('"');
        text.strip_suffix(".0").unwrap_or(text).parse().ok()
    }

    pub(super) fn text(&self, name: &str) -> Option<Cow<'a, str>> {
        self.get(name).map(|Text(text)| text)
    }

    /// The bytes of a string field. They are empty if the field is missing or is not a string.
    pub(super) fn bytes(&self, name: &str) -> Cow<'a, [u8]> {
        match self.text(name).unwrap_or_default() {
            Cow::Borrowed(text) => text.as_bytes().into(),
            Cow::Owned(text) => text.into_bytes().into(),
        }
    }
}

impl<'de> Deserialize<'de> for Object<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::with_capacity(16)))
    }
}

impl<'de> Visitor<'de> for Object<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(entry) = map.next_entry()? {
            self.0.push(entry);
        }
        Ok(self)
    }
}
