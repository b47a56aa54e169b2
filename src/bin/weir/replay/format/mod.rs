//! From a line to a [`Record`].

mod alb;
mod combined;
mod envoy;
mod fields;
mod json;
mod prefix;
mod time;

use std::fmt;

use clap::ValueEnum;
use http::header::{REFERER, USER_AGENT};
use serde::Serialize;
use tower_weir::__sidecar::Input;

use self::time::LastTime;
use super::record::{Fault, Record};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Format {
    /// Envoy's default
    Envoy,
    /// AWS Application Load Balancer
    Alb,
    /// Common or combined, as from nginx and Apache
    #[value(alias = "common")]
    Combined,
    /// Caddy's JSON
    Caddy,
    /// Traefik's JSON
    Traefik,
    /// This program's own access log
    Weir,
}

impl Format {
    /// Whether a line can hold `input`. A given log may still lack it.
    pub(super) fn can_show(self, input: &Input, forwarded: &http::HeaderName) -> bool {
        match (input, self) {
            (Input::Claim(_) | Input::ResponseHeaders | Input::ResponseBody | Input::End, _) => {
                false
            }
            (Input::Address | Input::Param | Input::Status, _)
            | (_, Self::Caddy | Self::Traefik) => true,
            (_, Self::Weir) | (Input::Cookie(_), _) => false,
            (Input::Query(_), _) => true,
            (Input::Host, _) => self != Self::Combined,
            (Input::User, _) => self == Self::Combined,
            (Input::Header(name), Self::Combined) => {
                [&USER_AGENT, &REFERER, forwarded].contains(&name)
            }
            (Input::Header(name), Self::Envoy) => name == USER_AGENT || name == "x-request-id",
            (Input::Header(name), Self::Alb) => name == USER_AGENT,
        }
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Envoy => "Envoy",
            Self::Alb => "AWS ALB",
            Self::Combined => "common or combined",
            Self::Caddy => "Caddy",
            Self::Traefik => "Traefik",
            Self::Weir => "weir",
        })
    }
}

/// Reads lines into one record.
pub(super) struct Parser {
    pub(super) record: Record,
    last_time: LastTime,
}

impl Parser {
    pub(super) fn new(record: Record) -> Self {
        Self {
            record,
            last_time: LastTime::default(),
        }
    }

    pub(super) fn parse(&mut self, format: Format, line: &[u8]) -> Result<(), Fault> {
        let record = &mut self.record;
        record.clear();
        let unwrapped = prefix::unwrap_docker(line);
        let line = prefix::strip(unwrapped.as_deref().unwrap_or(line)).trim_ascii();
        match format {
            _ if line.is_empty() => Err(Fault::Empty),
            Format::Envoy => envoy::parse(line, record),
            Format::Alb => alb::parse(line, record),
            Format::Combined => combined::parse(line, record, &mut self.last_time),
            Format::Caddy => json::parse(line, record, json::caddy),
            Format::Traefik => json::parse(line, record, json::traefik),
            Format::Weir => json::parse(line, record, json::weir),
        }
    }

    /// The format in which `line` is a request. The strictest are tried first.
    pub(super) fn detect(&mut self, line: &[u8]) -> Result<Format, Fault> {
        let mut fault = Fault::NotTheFormat;
        for &format in Format::value_variants() {
            match self.parse(format, line) {
                Ok(()) => return Ok(format),
                Err(found) if found.is_usual() || found == Fault::BadTime => fault = found,
                Err(_) => {}
            }
        }
        Err(fault)
    }
}
