//! The status page at `GET /`, and its lists of clients as JSON at `GET /top`.

use std::fmt;

use serde::{Deserialize, Serialize};
use tower_weir::{
    __sidecar::{CapUse, Health, cap_use, describe_settings},
    Clock, Handle,
};

use super::tallies::{Listed, Tallies};
use crate::{
    settings::Setup,
    tally::Clients,
    view::{
        Counts, Table, chart,
        html::{Text, head, table},
        words::{counted, number, percent, timestamp},
    },
};

const REFRESH_SECONDS: u32 = 5;

/// The most rules that get a section on the page. Envoy's files can have thousands of limits.
const MAX_SECTIONS: usize = 100;

/// The answer of `GET /top`.
#[derive(Serialize, Deserialize)]
pub(crate) struct TopClients {
    pub(crate) rules: Vec<RuleClients>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct RuleClients {
    pub(crate) name: String,
    #[serde(flatten)]
    pub(crate) found: Clients,
}

impl TopClients {
    pub(super) fn new(setup: &Setup, tallies: &Tallies) -> Self {
        let rule = |it: Listed<'_>| RuleClients {
            name: it.name.to_owned(),
            found: it.tally.clients(),
        };
        Self {
            rules: tallies.listed(setup).into_iter().map(rule).collect(),
        }
    }
}

pub(super) struct Page<'a> {
    pub(super) setup: &'a Setup,
    pub(super) handle: &'a Handle,
    pub(super) tallies: &'a Tallies,
    pub(super) health: Health,
    /// The settings of `setup` that a reload could not apply.
    pub(super) unapplied: Vec<&'static str>,
    pub(super) is_draining: bool,
}

struct Section<'a> {
    rule: Listed<'a>,
    minutes: Vec<Counts>,
    start: u64,
    total: Counts,
    cap: Option<CapUse>,
}

impl fmt::Display for Page<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rules = self.tallies.listed(self.setup);
        let mut sections: Vec<_> = rules
            .into_iter()
            .map(|it| Section::new(it, self.handle))
            .collect();
        let left_out = sections.len().saturating_sub(MAX_SECTIONS);
        if left_out > 0 {
            sections.sort_by_key(|it| std::cmp::Reverse((it.total.refused, it.total.requests)));
            sections.truncate(MAX_SECTIONS);
        }
        head(f, "weir")?;
        writeln!(
            f,
            r#"<meta http-equiv="refresh" content="{REFRESH_SECONDS}">"#
        )?;
        let now =
            timestamp(Clock::default().now().as_micros() as u64).strftime("%Y-%m-%d %H:%M:%S");
        writeln!(
            f,
            "<main>\n<h1>weir <small>this replica, at {now} UTC</small></h1>"
        )?;
        self.health(f)?;
        let row = |it: &Section<'_>| {
            let Counts {
                requests,
                delayed,
                refused,
            } = it.total;
            [
                it.rule.name.to_owned(),
                number(requests),
                number(delayed),
                number(refused),
                percent(refused, requests),
            ]
        };
        let names = ["Rule", "Requests", "Delayed", "Refused", "Share refused"];
        table(
            f,
            &Table::new("The last hour", names, 1, sections.iter().map(row)),
        )?;
        if left_out > 0 {
            writeln!(
                f,
                "<p>These are the most refused. <code>weir top</code> also has the other {left_out}.</p>"
            )?;
        }
        sections.iter().try_for_each(|it| write!(f, "{it}"))?;
        writeln!(f, "</main>\n</html>")
    }
}

impl Page<'_> {
    fn health(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (health, changes) = (&self.health, self.unapplied.join(", "));
        let corrections = counted(health.corrections as u64, "counter");
        let warnings = [
            (
                !changes.is_empty(),
                format!(
                    "These changes to the file need a restart, and are not applied: {changes}."
                ),
            ),
            (self.is_draining, "This replica is stopping.".to_owned()),
            (
                health.is_store_failing,
                "The store is failing, so its failure policy decides.".to_owned(),
            ),
            (
                health.corrections > 0,
                format!("Corrections to {corrections} wait for the store."),
            ),
        ];
        for (_, warning) in warnings.iter().filter(|it| it.0) {
            writeln!(f, r#"<p class="warning"><b>{warning}</b></p>"#)?;
        }
        writeln!(
            f,
            "<p>{}{}</p>\n<p>Requests waiting: {}, of at most {}.</p>",
            Text(&describe_settings(&self.setup.config)),
            if health.is_store_failing {
                ""
            } else {
                " The store is healthy."
            },
            number(health.waiters as u64),
            number(health.max_waiters as u64),
        )
    }
}

impl<'a> Section<'a> {
    fn new(rule: Listed<'a>, handle: &Handle) -> Self {
        let ((minutes, start), mut total) = (rule.tally.hour(), Counts::default());
        minutes.iter().for_each(|it| total += *it);
        Self {
            cap: cap_use(handle, rule.name),
            rule,
            minutes,
            start,
            total,
        }
    }
}

impl fmt::Display for Section<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Listed {
            name,
            sentences,
            tally,
        } = &self.rule;
        writeln!(
            f,
            "<section>\n<h2>{}</h2>\n<p>{}</p>",
            Text(name),
            Text(&sentences.join(" "))
        )?;
        if let Some(cap) = &self.cap {
            let (held, waiting) = (number(cap.in_flight), number(cap.waiting));
            write!(f, "<p><b>Now {held} in flight, and {waiting} waiting.")?;
            if let Some(size) = cap.adapted {
                write!(f, " The cap stands at {}.", number(size))?;
            }
            writeln!(f, "</b></p>")?;
        }
        if self.total.requests == 0 {
            return writeln!(
                f,
                "<p><small>No requests in the last hour.</small></p>\n</section>"
            );
        }
        writeln!(f, r#"<div class="pair">"#)?;
        chart::traffic(f, &self.minutes, self.start, 60)?;
        let found = tally.clients();
        writeln!(f, "<div>")?;
        if !found.clients.is_empty() {
            table(f, &found.table("Clients in the last 5 minutes"))?;
        }
        if let Some(caveat) = found.caveat() {
            writeln!(f, "<p><small>{caveat}</small></p>")?;
        }
        writeln!(f, "</div></div>\n</section>")
    }
}
