//! One string, or a list of them.

use serde::Deserialize;

#[derive(Clone, Deserialize)]
#[serde(from = "Written")]
pub(crate) struct List(pub(crate) Vec<String>);

#[derive(Deserialize)]
#[serde(untagged, expecting = "write text in quotes, or a list of texts")]
enum Written {
    One(String),
    Several(Vec<String>),
}

impl From<Written> for List {
    fn from(written: Written) -> Self {
        Self(match written {
            Written::One(text) => vec![text],
            Written::Several(texts) => texts,
        })
    }
}
