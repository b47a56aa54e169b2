//! Values that can be written in more than one shape.

use std::{fmt, time::Duration};

use serde::{
    Deserialize, Deserializer,
    de::{self, SeqAccess, Visitor},
};

use crate::quota::parse;

/// Reads a length of time as the configuration writes it, such as `"2s"` or `"500ms"`.
///
/// It is for `#[serde(deserialize_with = "...")]` on an app's own settings.
///
/// # Errors
///
/// If the value is not a string with a number and a unit.
pub fn deserialize_duration<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Duration, D::Error> {
    parse::duration(&Text::deserialize(deserializer)?.0).map_err(de::Error::custom)
}

/// A length of time.
#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(transparent)]
pub(super) struct Span(#[serde(deserialize_with = "deserialize_duration")] pub(super) Duration);

/// A string. A bare number is read as its digits, so that the field's own parser can say what it
/// lacks.
pub(super) struct Text(pub(super) String);

/// One string, or a list of them.
#[derive(Clone, PartialEq)]
pub(super) struct List(pub(super) Vec<String>);

struct Strings;

impl<'de> Visitor<'de> for Strings {
    type Value = Vec<String>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("text in quotes")
    }

    fn visit_str<E>(self, text: &str) -> Result<Self::Value, E> {
        Ok(vec![text.to_owned()])
    }

    fn visit_i64<E>(self, number: i64) -> Result<Self::Value, E> {
        Ok(vec![number.to_string()])
    }

    fn visit_u64<E>(self, number: u64) -> Result<Self::Value, E> {
        Ok(vec![number.to_string()])
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Self::Value, A::Error> {
        let texts = std::iter::from_fn(|| list.next_element::<Text>().transpose());
        texts.map(|text| Ok(text?.0)).collect()
    }
}

impl<'de> Deserialize<'de> for List {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Strings).map(Self)
    }
}

impl<'de> Deserialize<'de> for Text {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match <[String; 1]>::try_from(List::deserialize(deserializer)?.0) {
            Ok([text]) => Ok(Self(text)),
            Err(_) => Err(de::Error::custom("give one value here, not a list")),
        }
    }
}
