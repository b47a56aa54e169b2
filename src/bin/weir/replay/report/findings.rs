//! The figures of a report. Serialising them gives the JSON report.

use std::time::Duration;

use serde::Serialize;

use super::reading::{self, LogFindings};
use crate::{
    replay::{
        input::Logs,
        policy::Replayed,
        record::Micros,
        run::{Outcomes, RuleAdvice, RuleOutcomes},
        tally::{Counts, Timeline},
    },
    view::words::{excerpt, timestamp},
};

/// How many of the most refused or delayed clients and paths are listed.
const TOP: usize = 10;

#[derive(Serialize)]
pub(crate) struct Findings {
    pub(super) lines: u64,
    pub(super) skipped: u64,
    pub(super) late: u64,
    #[serde(flatten)]
    pub(super) all: Counts,
    from: Option<String>,
    to: Option<String>,
    pub(super) warnings: Vec<String>,
    pub(super) logs: Vec<LogFindings>,
    pub(super) rules: Vec<RuleFindings>,
    #[serde(skip)]
    pub(super) span: Option<(Micros, Micros)>,
    #[serde(skip)]
    pub(super) timeline: Timeline,
}

#[derive(Serialize)]
pub(super) struct RuleFindings {
    pub(super) name: String,
    pub(super) quotas: Vec<String>,
    pub(super) shadow: bool,
    replayed: bool,
    #[serde(flatten)]
    pub(super) result: RuleResult,
}

#[derive(Serialize)]
#[serde(untagged)]
pub(super) enum RuleResult {
    Replayed(Box<Figures>),
    /// The counts still appear in the JSON, as `null`.
    NotReplayed {
        why: String,
        matched: (),
        allowed: (),
        delayed: (),
        refused: (),
    },
}

#[derive(Serialize)]
pub(super) struct Figures {
    pub(super) matched: u64,
    pub(super) allowed: u64,
    pub(super) delayed: u64,
    pub(super) refused: u64,
    /// How many of the refused requests were shed.
    pub(super) shed: u64,
    pub(super) refused_by_others: u64,
    pub(super) wait_seconds: Option<WaitSeconds>,
    pub(super) clients: u64,
    pub(super) clients_hit: u64,
    pub(super) clients_refused: u64,
    /// Whether the counts of clients, and the peaks, come from a sample.
    pub(super) clients_estimated: bool,
    pub(super) top_clients: Vec<TopClient>,
    pub(super) top_paths: Vec<TopPath>,
    /// Whether the counts in `top_clients` and `top_paths` are lower bounds.
    pub(super) top_estimated: bool,
    pub(super) peaks: Vec<Peak>,
    pub(super) candidates: Vec<Candidate>,
}

#[derive(Serialize)]
pub(super) struct WaitSeconds {
    pub(super) p50: f64,
    pub(super) p99: f64,
    pub(super) max: f64,
}

#[derive(Serialize)]
pub(super) struct TopClient {
    pub(super) client: String,
    pub(super) address: Option<String>,
    pub(super) refused: u64,
    pub(super) delayed: u64,
}

#[derive(Serialize)]
pub(super) struct TopPath {
    pub(super) path: String,
    pub(super) refused: u64,
    pub(super) delayed: u64,
}

#[derive(Serialize)]
pub(super) struct Peak {
    pub(super) quota: String,
    pub(super) p50: u64,
    pub(super) p90: u64,
    pub(super) p99: u64,
    pub(super) p999: u64,
    pub(super) max: u64,
}

#[derive(Serialize)]
pub(super) struct Candidate {
    /// A rate for each of the rule's quotas.
    pub(super) limit: Vec<String>,
    /// The count of the first quota.
    pub(super) count: u32,
    /// The first quota's burst, if that differs from its count.
    pub(super) burst: Option<u64>,
    pub(super) current: bool,
    pub(super) clients_refused: u64,
    #[serde(flatten)]
    pub(super) counts: Counts,
}

impl Findings {
    pub(in crate::replay) fn new(
        logs: &Logs,
        window: Duration,
        file: &[Replayed],
        outcomes: Outcomes<'_>,
        advice: Vec<RuleAdvice>,
    ) -> Self {
        let read: Vec<_> = logs.logs.iter().map(LogFindings::new).collect();
        let runs = outcomes.rules.into_iter().zip(advice);
        let (from, to) = outcomes.span.unzip();
        Self {
            lines: read.iter().map(|log| log.lines).sum(),
            skipped: (read.iter().flat_map(|log| &log.skipped).map(|it| it.count)).sum(),
            late: read.iter().map(|log| log.late).sum(),
            all: outcomes.all,
            from: from.map(|time| timestamp(time).to_string()),
            to: to.map(|time| timestamp(time).to_string()),
            warnings: reading::warnings(logs, window, file, outcomes.all.requests),
            logs: read,
            rules: file.iter().zip(runs).map(RuleFindings::new).collect(),
            span: outcomes.span,
            timeline: outcomes.timeline,
        }
    }
}

impl RuleFindings {
    fn new((replayed, (outcomes, advice)): (&Replayed, (RuleOutcomes, RuleAdvice))) -> Self {
        let Replayed { rule, obstacle, .. } = replayed;
        Self {
            name: rule.name().to_owned(),
            quotas: rule.quotas().iter().map(ToString::to_string).collect(),
            shadow: rule.is_shadow(),
            replayed: obstacle.is_none(),
            result: match obstacle.clone() {
                None => RuleResult::Replayed(Box::new(Figures::new(replayed, outcomes, &advice))),
                Some(why) => RuleResult::NotReplayed {
                    why,
                    matched: (),
                    allowed: (),
                    delayed: (),
                    refused: (),
                },
            },
        }
    }
}

impl Figures {
    fn new(Replayed { rule, .. }: &Replayed, mut run: RuleOutcomes, advice: &RuleAdvice) -> Self {
        let peaks = rule.quotas().iter().zip(&advice.peaks);
        let peaks = peaks.map(|(quota, peaks)| {
            let [p50, p90, p99, p999, max] = peaks.within([500, 900, 990, 999, 1_000]);
            Peak {
                quota: quota.rate().to_string(),
                p50,
                p90,
                p99,
                p999,
                max,
            }
        });
        let peaks = peaks.collect();
        let seen = advice.peaks.first().map(|peaks| &peaks.past);
        let clients = seen.map_or(0, |seen| seen.clients());
        let candidates = advice.candidates.iter().filter_map(|candidate| {
            let quotas = candidate.rule.quotas();
            let first = quotas.first()?;
            Some(Candidate {
                limit: quotas.iter().map(|it| it.rate().to_string()).collect(),
                count: first.count(),
                burst: Some(first.capacity()).filter(|&it| it != u64::from(first.count())),
                current: quotas == rule.quotas(),
                clients_refused: candidate.clients_refused.clients().min(clients),
                counts: candidate.counts,
            })
        });
        let top_clients = run.top_clients.take(TOP).into_iter();
        let top_clients = top_clients.map(|(_, (counts, label))| TopClient {
            client: label.client,
            address: label.address,
            refused: counts.refused,
            delayed: counts.delayed,
        });
        let top_paths = run.top_paths.take(TOP).into_iter();
        let top_paths = top_paths.map(|(path, (counts, ()))| TopPath {
            path: excerpt(&String::from_utf8_lossy(&path)),
            refused: counts.refused,
            delayed: counts.delayed,
        });
        Self {
            matched: run.counts.requests,
            allowed: run.allowed,
            delayed: run.counts.delayed,
            refused: run.counts.refused,
            shed: run.shed,
            refused_by_others: run.counts.requests - run.allowed - run.counts.hits(),
            wait_seconds: (run.counts.delayed > 0).then(|| WaitSeconds {
                p50: run.waits.within(500).as_secs_f64(),
                p99: run.waits.within(990).as_secs_f64(),
                max: run.waits.longest.as_secs_f64(),
            }),
            clients,
            clients_hit: run.clients_hit.clients().min(clients),
            clients_refused: run.clients_refused.clients().min(clients),
            clients_estimated: seen.is_some_and(|seen| !seen.is_exact()),
            top_clients: top_clients.collect(),
            top_paths: top_paths.collect(),
            top_estimated: run.top_clients.error() > 0 || run.top_paths.error() > 0,
            peaks,
            candidates: candidates.collect(),
        }
    }
}
