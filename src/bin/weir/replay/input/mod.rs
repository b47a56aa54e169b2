//! Reading log files, and merging their requests in time order.

mod cause;
mod held;
mod lines;
mod log;
mod merge;
mod peers;
mod progress;
mod source;

use std::{collections::HashSet, path::PathBuf};

use http::{HeaderName, header};
use tower_weir::__sidecar::{Input, needs};

use self::source::Source;
pub(super) use self::{log::Log, peers::Peers, progress::Progress};
use super::{Format, Options, Policy, format::Parser, record::Record, traffic};
use crate::error::BoxError;

pub(super) struct Logs {
    /// The logs, sorted by the time at which they start.
    pub(super) logs: Vec<Log>,
    pub(super) peers: Peers,
    parser: Parser,
    forwarded_header: HeaderName,
    /// The inputs that the rules read but that no surveyed line has.
    unseen: HashSet<Input>,
}

impl Logs {
    /// Reads enough of each log to find its format, its start time, and which of the rules' inputs it has.
    pub(super) fn survey(
        paths: &[PathBuf],
        options: &Options,
        policy: &Policy,
    ) -> Result<Self, BoxError> {
        let forwarded = policy.forwarded_header();
        let mut unseen: HashSet<_> = needs(&policy.config).map(|it| it.input.clone()).collect();
        let names: HashSet<_> = unseen.iter().filter_map(header_of).collect();
        let others = names.into_iter().filter(|name| name != forwarded);
        let mut parser = Parser::new(
            Record::new(forwarded.clone(), others),
            options.names.clone(),
        );
        let mut logs = Vec::new();
        for source in Source::all(paths)? {
            logs.push(Log::survey(
                source,
                options.format,
                &mut parser,
                &mut unseen,
                forwarded,
            )?);
        }
        logs.sort_by(|a, b| (a.span(), &a.name).cmp(&(b.span(), &b.name)));
        Ok(Self {
            logs,
            peers: Peers::new(policy.config.client_ip().clone(), forwarded),
            parser,
            forwarded_header: forwarded.clone(),
            unseen,
        })
    }

    /// Why the logs cannot give `input`, as the end of a sentence that names it.
    pub(super) fn lack(&self, input: &Input) -> Option<String> {
        let mut formats = self.logs.iter().filter_map(|log| log.format).peekable();
        if matches!(
            input,
            Input::Claim(_) | Input::ResponseHeaders | Input::ResponseBody | Input::End
        ) {
            return Some("which replay does not read from any log".to_owned());
        }
        formats.peek()?;
        if let Some(format) = formats.find(|it| !it.can_show(input, &self.forwarded_header)) {
            return Some(format!("which a log in the {format} format does not have"));
        }
        let is_partial = self.logs.iter().any(|log| log.is_stream);
        let is_json = self.logs.iter().any(|log| log.format == Some(Format::Json));
        let fix = match input {
            Input::Address if is_json => "; name it with --field client=NAME",
            Input::Host if is_json => "; name it with --field host=NAME",
            Input::Status if is_json => "; name it with --field status=NAME",
            _ => "",
        };
        self.unseen.contains(input).then(|| match is_partial {
            true => format!("which no line near the start of the log has{fix}"),
            false => format!("which no line of the log has{fix}"),
        })
    }

    /// The headers whose values are passed along with each request.
    pub(super) fn headers(&self) -> Vec<HeaderName> {
        traffic::headers(&self.forwarded_header, &self.parser.record)
    }
}

fn header_of(input: &Input) -> Option<HeaderName> {
    match input {
        Input::Host => Some(header::HOST),
        Input::User => Some(header::AUTHORIZATION),
        Input::Cookie(_) => Some(header::COOKIE),
        Input::Header(name) => Some(name.clone()),
        _ => None,
    }
}
