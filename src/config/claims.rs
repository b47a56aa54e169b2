//! The claims of a token that the sidecar has verified.

use std::sync::Arc;

use http::request::Parts;
use serde_json::Value;

/// The claims that the rules read, each with its values. The sidecar puts this in a request's extensions.
#[derive(Clone, Default)]
#[allow(missing_debug_implementations, reason = "claims may be secrets")]
pub struct Claims(Arc<[(Arc<str>, Box<str>)]>);

impl Claims {
    /// Picks the claims called `names` out of a token's `payload`. If a claim is a list, each item
    /// is a value.
    pub fn new(payload: &Value, names: &[Arc<str>]) -> Self {
        let values = names
            .iter()
            .filter_map(|name| Some((name, find(payload, name)?)));
        let items = values.flat_map(|(name, value)| {
            let items = value
                .as_array()
                .map_or(std::slice::from_ref(value), Vec::as_slice);
            items
                .iter()
                .filter_map(|item| Some((name.clone(), text(item)?)))
        });
        Self(items.collect())
    }

    /// Roughly how many bytes of memory the claims take up.
    pub fn size(&self) -> usize {
        self.0.iter().map(|(_, value)| 48 + value.len()).sum()
    }

    /// The values of the claim `name`. There are none unless the request has a verified token.
    pub(super) fn of<'a>(request: &'a Parts, name: &str) -> impl Iterator<Item = &'a [u8]> {
        let all = request.extensions.get::<Self>().map_or(&[][..], |it| &it.0);
        (all.iter().filter(move |(found, _)| **found == *name)).map(|(_, value)| value.as_bytes())
    }
}

/// Finds the claim at `path`. A dot may select a field of a nested object, or may be part of a
/// name, as in `https://app.example/plan`.
fn find<'a>(object: &'a Value, path: &str) -> Option<&'a Value> {
    let within = |(at, _)| find(object.get(&path[..at])?, &path[at + 1..]);
    (object.get(path)).or_else(|| path.match_indices('.').find_map(within))
}

fn text(value: &Value) -> Option<Box<str>> {
    match value {
        Value::String(text) => Some(text.as_str().into()),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string().into()),
        _ => None,
    }
}
