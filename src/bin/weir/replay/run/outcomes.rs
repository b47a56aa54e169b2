//! Counting what the file's rules do together, as a server would apply them.

use tower_weir::{RuleOutcome, Ruling};

use super::label::Label;
use crate::replay::{
    Policy,
    policy::{Replayed, place},
    record::Micros,
    tally::{ClientId, Counts, Sample, Timeline, Top, Waits},
    traffic::Logged,
};

/// Paths that differ only beyond this many bytes are counted as one.
const MAX_PATH: usize = 256;
const MAX_TALLIED: usize = 10_000;

pub(in crate::replay) struct Outcomes<'a> {
    policy: &'a Policy,
    file: &'a [Replayed],
    show_keys: bool,
    /// One for each rule of the file.
    pub(in crate::replay) rules: Vec<RuleOutcomes>,
    pub(in crate::replay) all: Counts,
    /// The times of the first request and of the last.
    pub(in crate::replay) span: Option<(Micros, Micros)>,
    /// A series for each rule, and then one for all requests.
    pub(in crate::replay) timeline: Timeline,
}

pub(in crate::replay) struct RuleOutcomes {
    pub(in crate::replay) counts: Counts,
    pub(in crate::replay) allowed: u64,
    pub(in crate::replay) shed: u64,
    pub(in crate::replay) waits: Waits,
    pub(in crate::replay) clients_refused: Sample,
    pub(in crate::replay) clients_hit: Sample,
    pub(in crate::replay) top_clients: Top<ClientId, Label>,
    pub(in crate::replay) top_paths: Top<Vec<u8>>,
}

impl Default for RuleOutcomes {
    fn default() -> Self {
        Self {
            counts: Counts::default(),
            allowed: 0,
            shed: 0,
            waits: Waits::default(),
            clients_refused: Sample::default(),
            clients_hit: Sample::default(),
            top_clients: Top::new(MAX_TALLIED, Counts::hits),
            top_paths: Top::new(MAX_TALLIED, Counts::hits),
        }
    }
}

impl<'a> Outcomes<'a> {
    pub(in crate::replay) fn new(
        policy: &'a Policy,
        file: &'a [Replayed],
        show_keys: bool,
    ) -> Self {
        Self {
            policy,
            file,
            show_keys,
            rules: file.iter().map(|_| RuleOutcomes::default()).collect(),
            all: Counts::default(),
            span: None,
            timeline: Timeline::new(file.len() + 1),
        }
    }

    fn see_hit(&mut self, index: usize, request: Logged<'_>, ruling: &Ruling, counts: Counts) {
        let (rule, client) = (&mut self.rules[index], ClientId::of(ruling.key()));
        rule.clients_hit.entry(client);
        if counts.delayed > 0 {
            rule.waits.add(ruling.delay());
        } else {
            rule.clients_refused.entry(client);
        }
        let is_secret = self.file[index].has_secret_keys && !self.show_keys;
        let name = self.file[index].rule.name();
        let label = || Label::new(self.policy, name, ruling.key(), is_secret, request);
        rule.top_clients.add(&client, counts, label);
        let path = request.path();
        (rule.top_paths).add(&path[..path.len().min(MAX_PATH)], counts, || ());
    }

    /// Requests arrive in order of time.
    pub(super) fn arrive(&mut self, time: Micros) {
        let first = self.span.map_or_else(
            || {
                self.timeline.slice(time);
                time
            },
            |(first, _)| first,
        );
        self.span = Some((first, time));
    }

    /// Counts a request's outcomes. For a request that waits, this is called when its wait ends.
    pub(super) fn see(&mut self, request: Logged<'_>, rulings: &[Ruling]) {
        let time = request.entry.time;
        let (slice, mut all) = (self.timeline.slice(time), Counts::of(None));
        for ruling in rulings {
            let (index, counts) = (place(ruling.rule()), Counts::of(ruling.outcome()));
            let rule = &mut self.rules[index];
            rule.counts += counts;
            rule.allowed += u64::from(ruling.outcome() == Some(RuleOutcome::Allowed));
            rule.shed += u64::from(ruling.outcome() == Some(RuleOutcome::Shed));
            self.timeline.series[index][slice] += counts;
            if counts.hits() > 0 {
                self.see_hit(index, request, ruling, counts);
                if !self.file[index].rule.is_shadow() && all.refused == 0 {
                    all = counts;
                }
            }
        }
        self.all += all;
        self.timeline.series[self.rules.len()][slice] += all;
    }
}
