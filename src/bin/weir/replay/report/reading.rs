//! How many lines of each log were skipped or late, and warnings about anything that makes the
//! figures unreliable.

use std::time::Duration;

use serde::Serialize;

use crate::{
    replay::{
        Format,
        input::{Log, Logs},
        policy::Replayed,
        record::Fault,
    },
    view::words::{counted, number, span},
};

/// A quota that refills its burst faster than this cannot be replayed accurately from times in whole seconds.
const FINEST: Duration = Duration::from_secs(5);

#[derive(Serialize)]
pub(super) struct LogFindings {
    pub(super) name: String,
    pub(super) format: Option<Format>,
    pub(super) lines: u64,
    pub(super) skipped: Vec<Skipped>,
    pub(super) late: u64,
    pub(super) first_late_lines: Vec<u64>,
}

#[derive(Serialize)]
pub(super) struct Skipped {
    pub(super) why: Fault,
    pub(super) count: u64,
    pub(super) first_lines: Vec<u64>,
}

impl LogFindings {
    pub(super) fn new(log: &Log) -> Self {
        let skipped = log.counts.skipped.iter().map(|(&why, lines)| Skipped {
            why,
            count: lines.count,
            first_lines: lines.first.clone(),
        });
        Self {
            name: log.name.clone(),
            format: log.format,
            lines: log.counts.lines,
            skipped: skipped.collect(),
            late: log.counts.late.count,
            first_late_lines: log.counts.late.first.clone(),
        }
    }
}

pub(super) fn warnings(
    logs: &Logs,
    window: Duration,
    rules: &[Replayed],
    requests: u64,
) -> Vec<String> {
    let damaged = logs.logs.iter().filter(|log| log.is_damaged());
    let mut warnings: Vec<_> = damaged
        .map(|log| {
            format!(
                "{} is cut short, or has data that is not gzip. It was read up to there.",
                log.name
            )
        })
        .collect();
    let has_nothing = |log: &&Log| {
        let is_content = |fault: &Fault| !matches!(fault, Fault::Empty | Fault::Directive);
        log.format.is_none() && log.counts.skipped.keys().any(is_content)
    };
    warnings.extend(logs.logs.iter().filter(has_nothing).map(|log| {
        format!("{} has no request that could be read. If it is a JSON access log, name its fields with --field.", log.name)
    }));
    let late: u64 = logs.logs.iter().map(|log| log.counts.late.count).sum();
    if late > 0 {
        let fix = match late > requests / 10 {
            true => {
                "If several logs were joined, name each instead. If the newest line comes first, reverse them. Otherwise look for wrong dates just before the first late line."
            }
            false => "A longer --window would take them in.",
        };
        warnings.push(format!(
            "{} came too late to be put in order, within the window of {}, and did not count. {fix}",
            counted(late, "line"),
            span(window.as_secs_f64()),
        ));
    }
    let replayed = || rules.iter().filter(|it| it.obstacle.is_none());
    if replayed().any(|it| it.reads_address) {
        warnings.extend(addresses(logs, requests));
    }
    if (logs.logs.iter()).any(|log| log.format.is_some() && log.has_whole_seconds) {
        warnings.extend(replayed().filter_map(too_fine));
    }
    warnings
}

fn addresses(logs: &Logs, requests: u64) -> impl Iterator<Item = String> {
    let (untrusted, unknown) = (logs.peers.untrusted, logs.peers.unknown);
    // A few such requests are normal, as some clients send the header themselves.
    let behind_proxy = (untrusted > requests / 10).then(|| {
        format!(
            "{} of the requests have a forwarded-for address, from a peer that the file does not trust, so all clients behind that peer count as one. If it is your proxy, add it to `trusted_proxies`.",
            number(untrusted)
        )
    });
    let nameless = (unknown > 0).then(|| {
        format!(
            "{} of the requests have no client address, and were treated as `missing_key` says.",
            number(unknown)
        )
    });
    let only_proxy = (logs.peers.proxied > requests / 2).then(|| {
        format!(
            "{} of the requests name only a trusted proxy, so all clients behind it count as one. Log its forwarded-for header: in quotes after the user agent, or in JSON as a field that --field forwarded=NAME names.",
            number(logs.peers.proxied)
        )
    });
    let is_explained = behind_proxy.is_some() || only_proxy.is_some();
    let mut leaders =
        (logs.logs.iter()).filter_map(|log| Some((log, log.leader.has_nearly_all()?)));
    let one_client = leaders.next().filter(|_| !is_explained).map(|(log, client)| {
        let place = match (logs.logs.len(), leaders.count() as u64) {
            (1, _) => String::new(),
            (_, 0) => format!(", in {}", log.name),
            (_, others) => format!(", in {}, and likewise in {}", log.name, counted(others, "other log")),
        };
        format!(
            "Nearly all requests count as one client, {client}{place}. If that is a proxy or the server itself, log the client's address, check `trusted_proxies`, or name the right field of a JSON log with --field client=NAME."
        )
    });
    [behind_proxy, only_proxy, one_client, nameless]
        .into_iter()
        .flatten()
}

fn too_fine(Replayed { rule, .. }: &Replayed) -> Option<String> {
    let quota = rule.quotas().iter().find(|quota| {
        let refill = quota.period().as_micros() * u128::from(quota.capacity());
        refill < FINEST.as_micros() * u128::from(quota.count())
    })?;
    Some(format!(
        "The quota of rule {:?}, {quota}, is too fine for a log with whole seconds. The requests of each second are taken at one instant, so its figures are rough.",
        rule.name()
    ))
}
