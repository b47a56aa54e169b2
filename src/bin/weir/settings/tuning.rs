//! The `[sidecar]` table.

use std::{num::NonZeroU32, time::Duration};

use serde::{Deserialize, Deserializer, de::Error as _};
use tower_weir::config::deserialize_duration;

/// How connections are made and kept, on both sides.
#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Tuning {
    pub(crate) max_connections: NonZeroU32,
    #[serde(deserialize_with = "header_size")]
    pub(crate) max_header_bytes: u32,
    #[serde(deserialize_with = "timeout")]
    pub(crate) header_timeout: Duration,
    #[serde(deserialize_with = "timeout")]
    pub(crate) idle_timeout: Duration,
    #[serde(deserialize_with = "timeout")]
    pub(crate) stream_timeout: Duration,
    #[serde(deserialize_with = "timeout")]
    pub(crate) connect_timeout: Duration,
    #[serde(deserialize_with = "timeout")]
    pub(crate) upstream_timeout: Duration,
    #[serde(deserialize_with = "timeout")]
    pub(crate) upstream_max_age: Duration,
    #[serde(deserialize_with = "deserialize_duration")]
    pub(crate) grace_period: Duration,
    pub(crate) upstream_http2: bool,
    pub(crate) preserve_host: Option<bool>,
    pub(crate) websockets_in_flight: bool,
    pub(crate) proxy_protocol: bool,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            max_connections: const { NonZeroU32::new(10_000).unwrap() },
            max_header_bytes: 32 * 1024,
            header_timeout: Duration::from_secs(10),
            idle_timeout: Duration::from_secs(75),
            stream_timeout: Duration::from_secs(600),
            connect_timeout: Duration::from_secs(5),
            upstream_timeout: Duration::from_secs(30),
            upstream_max_age: Duration::from_secs(300),
            grace_period: Duration::from_secs(25),
            upstream_http2: false,
            preserve_host: None,
            websockets_in_flight: false,
            proxy_protocol: false,
        }
    }
}

fn timeout<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    match deserialize_duration(deserializer)? {
        timeout if timeout >= Duration::from_millis(10) => Ok(timeout),
        timeout => Err(D::Error::custom(format!(
            "a timeout of {timeout:?} is too short; use 10ms or more"
        ))),
    }
}

fn header_size<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
    match u32::deserialize(deserializer)? {
        bytes @ 8_192..=262_144 => Ok(bytes),
        bytes => Err(D::Error::custom(format!(
            "{bytes} bytes of headers is out of range; use 8192 to 262144"
        ))),
    }
}
