//! A call in proto3's JSON, where a field has two spellings and may be null, and a number may be in quotes.

use serde::{Deserialize, Deserializer, de::Error};

use crate::{descriptors, envoy::messages};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Request {
    domain: Option<String>,
    descriptors: Option<Vec<Descriptor>>,
    #[serde(alias = "hitsAddend")]
    hits_addend: Option<Number<u32>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Descriptor {
    entries: Option<Vec<Entry>>,
    limit: Option<Override>,
    #[serde(alias = "hitsAddend")]
    hits_addend: Option<Number<u64>>,
    #[serde(alias = "isNegativeHits")]
    is_negative_hits: Option<bool>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    key: Option<String>,
    value: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Override {
    #[serde(alias = "requestsPerUnit")]
    requests_per_unit: Option<Number<u32>>,
    unit: Option<Unit>,
    #[serde(alias = "unitMultiplier")]
    unit_multiplier: Option<Number<u32>>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a unit's name or number")]
enum Unit {
    Name(String),
    Number(i32),
}

struct Number<T>(T);

impl<'de, T: TryFrom<u64>> Deserialize<'de> for Number<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let number = match serde_json::Value::deserialize(deserializer)? {
            serde_json::Value::String(text) => text.parse().ok(),
            other => other.as_u64(),
        };
        let number = number.and_then(|number| number.try_into().ok());
        number
            .map(Self)
            .ok_or_else(|| D::Error::custom("expected a whole number of a sensible size"))
    }
}

pub(super) fn parse(bytes: &[u8]) -> serde_json::Result<messages::Request> {
    let request: Request = serde_json::from_slice(bytes)?;
    Ok(messages::Request {
        domain: request.domain.unwrap_or_default().into(),
        descriptors: request
            .descriptors
            .into_iter()
            .flatten()
            .map(descriptor)
            .collect(),
        hits_addend: request.hits_addend.map_or(0, |it| it.0),
    })
}

fn descriptor(descriptor: Descriptor) -> messages::Descriptor {
    let entry = |entry: Entry| messages::Pair {
        key: entry.key.unwrap_or_default().into(),
        value: entry.value.unwrap_or_default().into(),
    };
    let limit = |limit: Override| messages::Override {
        requests_per_unit: limit.requests_per_unit.map_or(0, |it| it.0),
        unit: match limit.unit {
            Some(Unit::Name(name)) => descriptors::Unit::named(&name).map_or(0, |unit| unit as i32),
            Some(Unit::Number(number)) => number,
            None => 0,
        },
        unit_multiplier: limit.unit_multiplier.map(|it| it.0),
    };
    messages::Descriptor {
        entries: descriptor
            .entries
            .into_iter()
            .flatten()
            .map(entry)
            .collect(),
        limit: descriptor.limit.map(limit),
        hits_addend: descriptor.hits_addend.map(|it| it.0),
        is_negative_hits: descriptor.is_negative_hits.unwrap_or_default(),
    }
}
