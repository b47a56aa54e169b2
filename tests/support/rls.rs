//! A client's side of Envoy's rate limit service.

use prost::Message;

pub const METHOD: &str = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit";
pub const OK: i32 = 1;
pub const OVER_LIMIT: i32 = 2;

#[derive(Clone, Message)]
pub struct Call {
    #[prost(string, tag = "1")]
    pub domain: String,
    #[prost(message, repeated, tag = "2")]
    pub descriptors: Vec<Descriptor>,
}

#[derive(Clone, Message)]
pub struct Descriptor {
    #[prost(message, repeated, tag = "1")]
    pub entries: Vec<Entry>,
}

#[derive(Clone, Message)]
pub struct Entry {
    #[prost(string, tag = "1")]
    pub key: String,
    #[prost(bytes = "vec", tag = "2")]
    pub value: Vec<u8>,
}

#[derive(Message)]
pub struct Answer {
    #[prost(int32, tag = "1")]
    pub overall_code: i32,
}

impl Call {
    /// One descriptor of one entry.
    pub fn new(domain: &str, key: &str, value: impl Into<Vec<u8>>) -> Self {
        let entries = vec![Entry {
            key: key.to_owned(),
            value: value.into(),
        }];
        Self {
            domain: domain.to_owned(),
            descriptors: vec![Descriptor { entries }],
        }
    }
}
