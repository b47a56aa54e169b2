//! Reading one log: its format, its requests, and the counts of lines that were skipped or late.

use std::{
    collections::{BTreeMap, HashSet},
    io,
};

use http::HeaderName;
use tower_weir::__sidecar::Input;

use super::{cause, lines::Lines, peers::Leader, source::Source};
use crate::{
    replay::{
        Format,
        format::{Columns, Parser, advice, may_be_request},
        record::{Fault, Micros, SECOND},
    },
    view::words::number,
};

/// How many requests are sampled to find the time at which a log starts.
const SAMPLE: u64 = 1_000;

/// A log that is mostly unreadable is abandoned after this many unreadable lines.
const PATIENCE: u64 = 10_000;

/// How many line numbers are kept as examples, for each reason to skip a line and for late lines.
const EXAMPLES: usize = 5;

pub(in crate::replay) struct Log {
    pub(in crate::replay) name: String,
    /// `None` if it holds no requests.
    pub(in crate::replay) format: Option<Format>,
    pub(in crate::replay) has_whole_seconds: bool,
    pub(in crate::replay) counts: Counts,
    pub(in crate::replay) leader: Leader,
    pub(super) is_stream: bool,
    pub(super) source: Source,
    /// The earliest and the latest time among the log's first requests.
    sample: Option<(Micros, Micros)>,
    is_forced: bool,
    /// Used only during the survey, while the format is taken to be generic JSON: the number of lines
    /// in that format, minus the number in other formats.
    lead: Option<u64>,
    columns: Columns,
    /// Whether the last non-empty line was the server's own message, which may continue on the next line.
    is_in_message: bool,
    /// `Some` only while the log is open.
    lines: Option<Lines>,
}

#[derive(Default)]
pub(in crate::replay) struct Counts {
    pub(in crate::replay) lines: u64,
    pub(in crate::replay) skipped: BTreeMap<Fault, Marked>,
    pub(in crate::replay) late: Marked,
    unreadable: u64,
    first_unreadable: Vec<u8>,
    first_message: Vec<u8>,
}

/// How many lines, and the numbers of the first few.
#[derive(Default)]
pub(in crate::replay) struct Marked {
    pub(in crate::replay) count: u64,
    pub(in crate::replay) first: Vec<u64>,
}

impl Marked {
    fn add(&mut self, line: u64) {
        self.count += 1;
        if self.first.len() < EXAMPLES {
            self.first.push(line);
        }
    }
}

impl Counts {
    /// Records that the line counted last was skipped because of `fault`.
    pub(super) fn skip(&mut self, fault: Fault, line: &[u8]) {
        self.skipped.entry(fault).or_default().add(self.lines);
        if fault == Fault::ServerMessage && self.first_message.is_empty() {
            self.first_message = line.to_vec();
        }
        if !fault.is_usual() {
            if self.unreadable == 0 {
                self.first_unreadable = line.to_vec();
            }
            self.unreadable += 1;
        }
    }

    pub(super) fn mark_late(&mut self) {
        self.late.add(self.lines);
    }

    fn is_mostly_unreadable(&self) -> bool {
        let usual = self.skipped.iter().filter(|(fault, _)| fault.is_usual());
        let usual: u64 = usual.map(|(_, lines)| lines.count).sum();
        self.unreadable > (self.lines - usual) / 2
    }
}

impl Log {
    /// Reads the start of a log, and removes from `unseen` each input that its lines have. It keeps
    /// reading while the log's format could still supply an input in `unseen`.
    pub(super) fn survey(
        mut source: Source,
        format: Option<Format>,
        parser: &mut Parser,
        unseen: &mut HashSet<Input>,
        forwarded: &HeaderName,
    ) -> Result<Self, String> {
        let lines = source
            .preview()
            .and_then(Lines::new)
            .map_err(|it| failure(&source.name, &it))?;
        let mut log = Self {
            name: source.name.clone(),
            format,
            has_whole_seconds: true,
            leader: Leader::default(),
            counts: Counts::default(),
            is_stream: source.size.is_none(),
            source,
            sample: None,
            is_forced: format.is_some(),
            lead: format.is_none().then_some(0),
            columns: Columns::default(),
            is_in_message: false,
            lines: Some(lines),
        };
        let mut requests = 0;
        while log.next(parser)? {
            let record = &parser.record;
            unseen.retain(|input| !record.shows(input));
            requests += 1;
            if requests <= SAMPLE {
                let (first, last) = log.sample.unwrap_or((record.time, record.time));
                log.sample = Some((first.min(record.time), last.max(record.time)));
                log.has_whole_seconds &= record.time.is_multiple_of(SECOND);
            } else if let Some(format) = log.format
                && !unseen.iter().any(|it| format.can_show(it, forwarded))
            {
                break;
            }
        }
        log.format = log.format.filter(|_| requests > 0);
        // Close the log until it is needed, since thousands of rotated files may be named.
        (log.lines, log.counts, log.lead) = (None, Counts::default(), None);
        log.source.meter.read.set(0);
        Ok(log)
    }

    pub(super) fn was_surveyed(&self) -> bool {
        self.sample.is_some() || !self.is_stream
    }

    pub(super) fn span(&self) -> (Micros, Micros) {
        self.sample.unwrap_or_default()
    }

    pub(in crate::replay) fn is_damaged(&self) -> bool {
        self.source.meter.is_damaged.get()
    }

    /// Reads the next request into the parser's record. Returns false at the end of the log.
    pub(super) fn next(&mut self, parser: &mut Parser) -> Result<bool, String> {
        loop {
            let lines = match &mut self.lines {
                Some(lines) => lines,
                closed => {
                    let lines = self
                        .source
                        .open()
                        .and_then(Lines::new)
                        .map_err(|it| failure(&self.name, &it))?;
                    closed.insert(lines)
                }
            };
            let Some(line) = lines.next().map_err(|it| failure(&self.name, &it))? else {
                self.lines = None;
                // Allow one unreadable line, so that a file rotated in the middle of its only line does
                // not fail the whole run.
                return self.check(parser, 2).map(|()| false);
            };
            self.counts.lines += 1;
            let mut parsed = match self.format {
                _ if line.len() > Fault::MAX_LINE => Err(Fault::TooLong),
                Some(format) => parser.parse(format, line, &mut self.columns),
                None => parser
                    .detect(line, &mut self.columns)
                    .map(|found| self.format = Some(found)),
            };
            // An app's own message can look like a request, and must not decide the format.
            if let (Some(Format::Json), Some(lead)) = (self.format, &mut self.lead) {
                if parsed.is_ok() {
                    *lead += 1;
                } else if let Ok(other) = parser.detect(line, &mut self.columns) {
                    match lead.checked_sub(1) {
                        Some(less) => *lead = less,
                        None => (self.format, parsed) = (Some(other), Ok(())),
                    }
                }
            }
            let fault = match parsed {
                Ok(()) => {
                    self.is_in_message = false;
                    return Ok(true);
                }
                Err(Fault::NotTheFormat | Fault::CutShort | Fault::Lacks(_))
                    if self.is_in_message && !may_be_request(line) =>
                {
                    Fault::ServerMessage
                }
                Err(fault) => fault,
            };
            self.is_in_message =
                fault == Fault::ServerMessage || (self.is_in_message && fault == Fault::Empty);
            self.counts.skip(fault, line);
            self.check(parser, PATIENCE)?;
        }
    }

    /// Called when no log has a request. Fails unless this log is empty or holds only noise from the network.
    pub(super) fn check_alone(&self, parser: &mut Parser) -> Result<(), String> {
        self.check(parser, 1)?;
        if self.counts.skipped.contains_key(&Fault::ServerMessage) {
            let name = &self.name;
            return Err(match advice(&self.counts.first_message, &parser.names) {
                Some(flags) => format!(
                    "{name} has no request in fields that are known. If it is an access log, name them with {flags}"
                ),
                None => format!(
                    "{name} has only a server's own messages, as an error log does; give the access log"
                ),
            });
        }
        Ok(())
    }

    /// Fails if most lines are unreadable, and there are at least `least` such lines.
    fn check(&self, parser: &mut Parser, least: u64) -> Result<(), String> {
        let counts = &self.counts;
        if counts.unreadable < least || !counts.is_mostly_unreadable() {
            return Ok(());
        }
        let faults = counts.skipped.iter().filter(|(it, _)| !it.is_usual());
        let Some((&fault, lines)) = faults.max_by_key(|(_, lines)| lines.count) else {
            return Ok(());
        };
        let (line, forced) = (&counts.first_unreadable, self.is_forced);
        let fits = parser.detect(line, &mut Columns::default()).ok();
        let cause = match (
            fault,
            advice(line, &parser.names).filter(|_| fits.is_none()),
        ) {
            (Fault::Lacks(field), None) if self.columns.are_known() => {
                format!(
                    "Its #Fields line has no column for the {field}; add one in the server's settings for logging."
                )
            }
            (_, Some(flags)) if !forced || self.format == Some(Format::Json) => {
                format!("It is JSON with fields that are not known; name them with {flags}")
            }
            _ => cause::likely(line, fault, fits, self.format, forced),
        };
        Err(format!(
            "{}: {} of {} lines cannot be read, such as line {}. {}",
            self.name,
            number(counts.unreadable),
            number(counts.lines),
            lines.first[0],
            cause,
        ))
    }
}

fn failure(name: &str, error: &io::Error) -> String {
    format!("cannot read {name}: {error}")
}
