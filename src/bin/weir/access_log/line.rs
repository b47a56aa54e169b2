//! What is logged of one request: never a header's value, a query or a key.

use std::{net::IpAddr, sync::Arc, time::Instant};

use http::{Method, StatusCode, Uri, request::Parts};
use jiff::Timestamp;
use serde::Serialize;
use tower_weir::{Report, RuleOutcome, Ruling};

use super::AccessLog;

/// Of a method or a path.
const MAX_CHARS: usize = 2_048;

/// What nginx logs for a client that left before its response.
const CLIENT_LEFT: u16 = 499;

/// It is written when it is dropped.
pub(super) struct Line {
    log: Arc<AccessLog>,
    time: Timestamp,
    began: Instant,
    client: Option<IpAddr>,
    method: Method,
    uri: Uri,
    status: u16,
    report: Option<Report>,
}

#[derive(Serialize)]
struct Fields<'a> {
    time: String,
    client: Option<IpAddr>,
    method: &'a str,
    path: &'a str,
    status: u16,
    seconds: f64,
    rule: Option<&'a str>,
    outcome: Option<&'static str>,
}

impl Line {
    pub(super) fn begin(log: &Arc<AccessLog>, request: &Parts) -> Box<Self> {
        Box::new(Self {
            log: log.clone(),
            time: Timestamp::now(),
            began: Instant::now(),
            client: log.latest.load().config.client_ip().address(request),
            method: request.method.clone(),
            uri: request.uri.clone(),
            status: CLIENT_LEFT,
            report: None,
        })
    }

    pub(super) fn end(&mut self, status: StatusCode, report: Option<Report>) {
        (self.status, self.report) = (status.as_u16(), report);
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        let rulings = self.report.iter().flat_map(Report::rulings);
        let ruling = rulings
            .rev()
            .max_by_key(|ruling| (weight(ruling), ruling.delay()));
        let fields = Fields {
            time: format!("{:.6}", self.time),
            client: self.client,
            method: cut(self.method.as_str()),
            path: cut(self.uri.path()),
            status: self.status,
            seconds: self.began.elapsed().as_micros() as f64 / 1e6,
            rule: ruling.map(Ruling::rule),
            outcome: ruling.and_then(Ruling::outcome).map(RuleOutcome::as_str),
        };
        if let Ok(line) = serde_json::to_vec(&fields) {
            self.log.push(&line);
        }
    }
}

/// A line names the first of the rules that did most.
fn weight(ruling: &Ruling) -> u8 {
    match ruling.outcome() {
        None => 0,
        Some(RuleOutcome::Allowed) => 1,
        Some(RuleOutcome::Delayed) => 2,
        Some(RuleOutcome::WouldRefuse) => 3,
        Some(_) => 4,
    }
}

fn cut(text: &str) -> &str {
    (text.char_indices().nth(MAX_CHARS)).map_or(text, |(end, _)| &text[..end])
}
