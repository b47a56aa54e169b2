//! Parsing a log line into a [`Record`].

mod alb;
mod any_json;
mod combined;
mod envoy;
mod fields;
mod haproxy;
mod json;
mod message;
mod names;
mod object;
mod prefix;
mod time;
mod w3c;

use std::fmt;

use clap::ValueEnum;
use http::header::{REFERER, USER_AGENT};
use serde::Serialize;
use tower_weir::__sidecar::Input;

pub(crate) use self::names::{Named, Names};
pub(super) use self::{any_json::advice, message::may_be_request, names::Field, w3c::Columns};
use self::{object::with_object, time::LastTime};
use super::record::{Fault, Record};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Format {
    /// Envoy's default format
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
    /// HAProxy's HTTP log
    Haproxy,
    /// W3C's extended format, as from IIS and CloudFront
    W3c,
    /// Any other JSON, with common field names or those given by --field
    Json,
}

impl Format {
    /// Whether a line in this format can hold `input`. A given log may still lack it.
    pub(super) fn can_show(self, input: &Input, forwarded: &http::HeaderName) -> bool {
        match (input, self) {
            (Input::Claim(_) | Input::ResponseHeaders | Input::ResponseBody | Input::End, _) => {
                false
            }
            (Input::Address | Input::Param | Input::Status, _)
            | (_, Self::Caddy | Self::Traefik | Self::W3c | Self::Json) => true,
            (_, Self::Weir) | (Input::Cookie(_), _) => false,
            (Input::Query(_), _) => true,
            (Input::Host, _) => !matches!(self, Self::Combined | Self::Haproxy),
            (Input::User, _) => self == Self::Combined,
            (Input::Header(name), Self::Combined) => {
                [&USER_AGENT, &REFERER, forwarded].contains(&name)
            }
            (Input::Header(name), Self::Envoy) => name == USER_AGENT || name == "x-request-id",
            (Input::Header(name), Self::Haproxy) => name == forwarded,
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
            Self::Haproxy => "HAProxy",
            Self::W3c => "W3C",
            Self::Json => "JSON",
        })
    }
}

/// Parses each line into the same reused record.
pub(super) struct Parser {
    pub(super) record: Record,
    pub(super) names: Names,
    last_time: LastTime,
}

impl Parser {
    pub(super) fn new(record: Record, names: Names) -> Self {
        Self {
            record,
            names,
            last_time: LastTime::default(),
        }
    }

    /// `columns` are the W3C columns of the log that the line is from.
    pub(super) fn parse(
        &mut self,
        format: Format,
        line: &[u8],
        columns: &mut Columns,
    ) -> Result<(), Fault> {
        let Self {
            record,
            names,
            last_time,
        } = self;
        record.clear();
        let unwrapped = prefix::unwrap_docker(line);
        let whole = unwrapped.as_deref().unwrap_or(line);
        let line = prefix::strip(whole).trim_ascii();
        let parsed = match format {
            _ if line.is_empty() => Err(Fault::Empty),
            Format::Envoy => envoy::parse(line, record),
            Format::Alb => alb::parse(line, record),
            Format::Combined => combined::parse(line, record, last_time),
            Format::Caddy => with_object(line, |it| json::caddy(it, record)),
            Format::Traefik => with_object(line, |it| json::traefik(it, record)),
            Format::Weir => with_object(line, |it| json::weir(it, record)),
            Format::Haproxy => haproxy::parse(line, record),
            Format::W3c => w3c::parse(line, columns, record),
            Format::Json => with_object(line, |it| any_json::parse(it, names, record, last_time)),
        };
        parsed.map_err(|fault| {
            // Caddy, Traefik and weir log requests in one fixed form, so their JSON in any other form
            // is not a request.
            let is_own_json = matches!(format, Format::Caddy | Format::Traefik | Format::Weir)
                && fault == Fault::NotTheFormat;
            let in_json = |it: &object::Object<'_>| {
                Ok(it.is_message() && (is_own_json || any_json::is_no_request(it, names)))
            };
            let is_message = || {
                message::is_message(whole)
                    || message::is_message(line)
                    || with_object(line, in_json) == Ok(true)
            };
            if !fault.is_usual() && is_message() {
                Fault::ServerMessage
            } else {
                fault
            }
        })
    }

    /// Finds a format in which `line` parses as a request. The strictest formats are tried first.
    pub(super) fn detect(&mut self, line: &[u8], columns: &mut Columns) -> Result<Format, Fault> {
        let mut fault = Fault::NotTheFormat;
        let named = (!self.names.0.is_empty()).then_some(&Format::Json);
        for &format in named.into_iter().chain(Format::value_variants()) {
            // weir's log is recognised by `outcome`, since its other field names are common in other logs.
            let is_unlikely =
                format == Format::Weir && memchr::memmem::find(line, b"outcome").is_none();
            match (!is_unlikely).then(|| self.parse(format, line, columns)) {
                Some(Ok(())) => return Ok(format),
                Some(Err(found @ (Fault::BadTime | Fault::Lacks(_)))) => fault = found,
                Some(Err(Fault::BadStatus)) if format == Format::Json => fault = Fault::BadStatus,
                Some(Err(found)) if found.is_usual() => fault = found,
                _ => {}
            }
        }
        Err(fault)
    }
}
