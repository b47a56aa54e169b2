//! The sentences and tables of a report, which the terminal and the page both show.

use std::collections::BTreeSet;

use super::{
    Findings,
    findings::{Figures, RuleFindings, RuleResult},
};
use crate::view::{
    Table,
    words::{counted, number, percent, span, timestamp},
};

/// Beyond this many rows, the table of lines that were left out is cut.
const MAX_ROWS: usize = 12;

impl Findings {
    pub(super) fn opening(&self) -> Vec<String> {
        let Some((first, last)) = self.span else {
            return vec![format!(
                "There are no requests in {}.",
                counted(self.lines, "line")
            )];
        };
        let formats: BTreeSet<_> = self.logs.iter().filter_map(|log| log.format).collect();
        let formats: Vec<_> = formats.iter().map(ToString::to_string).collect();
        let [first, last] = [first, last].map(|it| timestamp(it).strftime("%Y-%m-%d %H:%M:%S"));
        let share = |part| format!("{} ({})", number(part), percent(part, self.all.requests));
        let replayed = self
            .rules
            .iter()
            .filter(|it| it.figures().is_some())
            .count();
        let whose = match self.rules.len() {
            all if all == replayed => "The rules".to_owned(),
            all => format!("The rules that can be replayed ({replayed} of {all})"),
        };
        let verdict = match (replayed, self.all.refused, self.all.delayed) {
            (0, ..) => "None of the rules can be replayed from these lines.".to_owned(),
            (_, 0, 0) => format!("{whose} would have refused none of them."),
            (_, refused, 0) => format!("{whose} would have refused {}.", share(refused)),
            (_, refused, delayed) => format!(
                "{whose} would have refused {} and delayed {}.",
                share(refused),
                share(delayed)
            ),
        };
        let read = format!(
            "Replayed {} from {} ({}), from {first} to {last} UTC.",
            counted(self.all.requests, "request"),
            counted(self.logs.len() as u64, "log"),
            formats.join("; "),
        );
        vec![read, verdict]
    }

    pub(super) fn overview(&self) -> Table {
        let row = |rule: &RuleFindings| {
            let mut row = [const { String::new() }; 7];
            row[0] = rule.name.clone() + if rule.shadow { " (shadow)" } else { "" };
            let Some(it) = rule.figures() else {
                row[1] = "not replayed".to_owned();
                return row;
            };
            let counts = [
                it.matched,
                it.allowed,
                it.delayed,
                it.refused,
                it.refused_by_others,
            ];
            row[1..6].clone_from_slice(&counts.map(number));
            row[6] = format!("{} of {}", number(it.clients_hit), it.about(it.clients));
            row
        };
        let head = [
            "Rule",
            "Matched",
            "Allowed",
            "Delayed",
            "Refused",
            "Refused by others",
            "Clients hit",
        ];
        let mut figures = self.rules.iter().filter_map(RuleFindings::figures);
        Table::new("", head, 1, self.rules.iter().map(row)).keep(
            "Refused by others",
            figures.any(|it| it.refused_by_others > 0),
        )
    }

    /// The lines that were skipped, or late.
    pub(super) fn left_out(&self) -> Option<(String, Table)> {
        let mut rows = Vec::new();
        for log in &self.logs {
            let skipped = log
                .skipped
                .iter()
                .map(|it| (it.why.to_string(), it.count, &it.first_lines));
            let late = (
                "late, beyond the window".to_owned(),
                log.late,
                &log.first_late_lines,
            );
            for (why, count, first) in skipped.chain([late]).filter(|it| it.1 > 0) {
                let mut lines: Vec<_> = first.iter().map(u64::to_string).collect();
                lines.extend((count > lines.len() as u64).then(|| "...".to_owned()));
                rows.push([log.name.clone(), why, lines.join(", "), number(count)]);
            }
        }
        let sentence = format!(
            "Of {}, {} skipped{}.{}",
            counted(self.lines, "line"),
            were(self.skipped),
            if self.late > 0 {
                format!(" and {} late", were(self.late))
            } else {
                String::new()
            },
            if rows.len() > MAX_ROWS {
                " --format json lists every log's."
            } else {
                ""
            },
        );
        let head = ["Log", "Why", "Line numbers", "Lines"];
        let table = Table::new("", head, 3, rows.into_iter().take(MAX_ROWS));
        (!table.rows.is_empty()).then_some((sentence, table))
    }
}

fn were(count: u64) -> String {
    format!(
        "{} {}",
        number(count),
        if count == 1 { "was" } else { "were" }
    )
}

impl RuleFindings {
    pub(super) fn figures(&self) -> Option<&Figures> {
        match &self.result {
            RuleResult::Replayed(figures) => Some(figures),
            RuleResult::NotReplayed { .. } => None,
        }
    }

    pub(super) fn sentences(&self) -> Vec<String> {
        let it = match &self.result {
            RuleResult::NotReplayed { why, .. } => return vec![format!("Not replayed: {why}.")],
            RuleResult::Replayed(it) if it.matched == 0 => {
                return vec!["It matched no request.".to_owned()];
            }
            RuleResult::Replayed(it) => it,
        };
        let mut sentences = vec![format!(
            "It would have refused {} of {} ({}), from {} of {}.",
            number(it.refused),
            counted(it.matched, "request"),
            percent(it.refused, it.matched),
            number(it.clients_refused),
            counted(it.clients, "client"),
        )];
        let mut say = |is_so: bool, sentence: String| sentences.extend(is_so.then_some(sentence));
        say(
            it.shed > 0,
            format!("Of those, {} shed with 503.", were(it.shed)),
        );
        if let Some(waits) = &it.wait_seconds {
            let [p50, p99, max] = [waits.p50, waits.p99, waits.max].map(span);
            let delayed = number(it.delayed);
            say(
                true,
                format!(
                    "It would have delayed {delayed}: the median wait is {p50}, the 99th percentile {p99} and the longest {max}."
                ),
            );
        }
        let others = it.refused_by_others;
        say(
            others > 0,
            format!("{} refused by other rules.", were(others)),
        );
        let alone = it
            .candidates
            .iter()
            .find(|it| it.current)
            .map_or(0, |it| it.counts.refused);
        say(
            others > 0 && alone > it.refused,
            format!(
                "Alone it would have refused {}, as the candidate limits show. Other rules refused the rest first.",
                number(alone)
            ),
        );
        say(
            self.shadow,
            "It is in shadow mode, so the totals leave it out.".to_owned(),
        );
        say(
            it.clients_estimated,
            "With so many clients, their counts and percentiles are estimated from a sample."
                .to_owned(),
        );
        say(
            it.top_estimated,
            "So many were hit that the lists of those hit most give lower bounds.".to_owned(),
        );
        sentences
    }
}

impl Figures {
    fn about(&self, clients: u64) -> String {
        format!(
            "{}{}",
            if self.clients_estimated { "~" } else { "" },
            number(clients)
        )
    }

    pub(super) fn peak_table(&self) -> Table {
        let rows = self.peaks.iter().map(|it| {
            let [a, b, c, d, e] = [it.p50, it.p90, it.p99, it.p999, it.max].map(number);
            [it.quota.clone(), a, b, c, d, e]
        });
        let head = ["Quota", "Median", "90%", "99%", "99.9%", "Highest"];
        Table::new("Clients' peak use in one period", head, 1, rows)
    }

    pub(super) fn candidate_table(&self) -> Table {
        let share = |part, whole| format!("{} ({})", number(part), percent(part, whole));
        let rows = self.candidates.iter().map(|it| {
            let burst = it.burst.map(|burst| format!(", burst {burst}"));
            [
                it.limit.join(" and ") + &burst.unwrap_or_default(),
                share(it.clients_refused, self.clients),
                share(it.counts.refused, it.counts.requests),
                share(it.counts.delayed, it.counts.requests),
            ]
        });
        let head = ["Limit", "Clients refused", "Requests refused", "Delayed"];
        let has_delays = self.candidates.iter().any(|it| it.counts.delayed > 0);
        Table {
            marked: self.candidates.iter().position(|it| it.current),
            ..Table::new("Candidate limits, for this rule alone", head, 1, rows)
                .keep("Delayed", has_delays)
        }
    }

    /// The tables of top clients and top paths. There are none if nothing was refused or delayed.
    pub(super) fn top_tables(&self) -> Vec<Table> {
        let clients = self.top_clients.iter().map(|it| {
            let address = it.address.clone().unwrap_or_default();
            [
                it.client.clone(),
                address,
                number(it.refused),
                number(it.delayed),
            ]
        });
        let has_addresses = self.top_clients.iter().any(|it| it.address.is_some());
        let paths = self.top_paths.iter();
        let paths = paths.map(|it| [it.path.clone(), number(it.refused), number(it.delayed)]);
        let tables = [
            Table::new(
                "Clients hit most",
                ["Client", "Seen at", "Refused", "Delayed"],
                2,
                clients,
            )
            .keep("Seen at", has_addresses),
            Table::new("Paths hit most", ["Path", "Refused", "Delayed"], 1, paths),
        ];
        let tables = tables.into_iter().filter(|table| !table.rows.is_empty());
        tables
            .map(|table| table.keep("Delayed", self.delayed > 0))
            .collect()
    }
}
