//! The run that helps to choose limits: each rule alone, at several sizes.

use std::{sync::Arc, time::Duration};

use hashbrown::HashTable;
use http::{Request, Response};
use smallvec::SmallVec;
use tower_weir::{
    __sidecar::{DryClaim, DryRun, SizedCounters, Sizes, scaled},
    Error, Rule,
};

use super::{Requests, Run};
use crate::replay::{
    policy::{Replayed, numbered, place},
    record::Micros,
    tally::{ClientId, Counts, Peaks, Sample, Trail},
    traffic::Batch,
};

/// The sizes that are tried, in percent of a rule's own.
const SIZES: [u32; 9] = [10, 25, 50, 75, 100, 150, 200, 400, 1_000];

/// The most clients that one rule tracks at once.
const MAX_LIVE_CLIENTS: usize = 2_000_000;

/// Up to this many clients are kept without sweeping for idle ones.
const FEW_CLIENTS: usize = 8_192;

pub(in crate::replay) struct Advice {
    dry_run: DryRun,
    requests: Requests,
    /// One for each rule of the file.
    rules: Vec<RuleAdvice>,
}

pub(in crate::replay) struct RuleAdvice {
    /// One for each of the rule's quotas.
    pub(in crate::replay) peaks: Vec<Peaks>,
    /// Smallest first. Sizes that round to the same quotas are tried once.
    pub(in crate::replay) candidates: Vec<Candidate>,
    sizes: Sizes,
    clients: HashTable<Client>,
    /// How many clients there may be before the next sweep.
    room: usize,
}

pub(in crate::replay) struct Candidate {
    pub(in crate::replay) rule: Rule,
    pub(in crate::replay) counts: Counts,
    pub(in crate::replay) clients_refused: Sample,
}

struct Client {
    fingerprint: u64,
    id: ClientId,
    counters: SizedCounters,
    trails: SmallVec<[Trail; 1]>,
    /// Whether each candidate has refused this client.
    is_refused: [bool; SIZES.len()],
}

impl Advice {
    pub(in crate::replay) fn new(file: &[Replayed], requests: Requests) -> Result<Self, Error> {
        Ok(Self {
            dry_run: DryRun::new(numbered(file))?,
            requests,
            rules: file.iter().map(|it| RuleAdvice::new(&it.rule)).collect(),
        })
    }
}

impl Run for Advice {
    type Output = Vec<RuleAdvice>;

    fn run(mut self, batches: impl Iterator<Item = Arc<Batch>>) -> Option<Vec<RuleAdvice>> {
        let (mut request, ()) = Request::new(()).into_parts();
        let (mut response, ()) = Response::new(()).into_parts();
        for batch in batches {
            for logged in batch.iter() {
                self.requests.restore(logged, &mut request);
                response.status = logged.entry.status;
                let see = |claim: &DryClaim<'_>| {
                    self.rules[place(claim.rule())].see(claim, logged.entry.time)
                };
                self.dry_run.read(&request, &response, see);
            }
            if self
                .rules
                .iter()
                .any(|it| it.clients.len() > MAX_LIVE_CLIENTS)
            {
                return None;
            }
        }
        self.rules.iter_mut().for_each(|rule| rule.sweep(None));
        Some(self.rules)
    }
}

impl RuleAdvice {
    fn new(rule: &Rule) -> Self {
        let mut rules = Vec::from(SIZES.map(|size| scaled(rule, String::new(), size)));
        rules.dedup_by(|a, b| a.quotas() == b.quotas());
        let candidate = |rule| Candidate {
            rule,
            counts: Counts::default(),
            clients_refused: Sample::default(),
        };
        Self {
            peaks: (rule.quotas().iter().map(|it| Peaks::new(it.period()))).collect(),
            sizes: Sizes::new(rules.iter()),
            candidates: rules.into_iter().map(candidate).collect(),
            clients: HashTable::new(),
            room: FEW_CLIENTS,
        }
    }

    fn see(&mut self, claim: &DryClaim<'_>, time: Micros) {
        if self.clients.len() >= self.room {
            self.sweep(Some(time));
        }
        let fingerprint = claim.fingerprint();
        let is_it = |it: &Client| it.fingerprint == fingerprint;
        let entry = self.clients.entry(fingerprint, is_it, |it| it.fingerprint);
        let new = || Client {
            fingerprint,
            id: ClientId::of(claim.key()),
            counters: SizedCounters::new(&self.sizes, claim),
            trails: self.peaks.iter().map(|_| Trail::default()).collect(),
            is_refused: Default::default(),
        };
        let client = entry.or_insert_with(new).into_mut();
        for (peaks, trail) in self.peaks.iter().zip(&mut client.trails) {
            peaks.add(trail, time, claim.cost());
        }
        let now = Duration::from_micros(time);
        client
            .counters
            .decide(&self.sizes, claim, now, |size, outcome| {
                let counts = Counts::of(Some(outcome));
                self.candidates[size].counts += counts;
                client.is_refused[size] |= counts.refused > 0;
            });
    }

    /// Adds the clients that have nothing counted at `time` to the totals, and forgets them. With
    /// `None`, it does so for all clients.
    fn sweep(&mut self, time: Option<Micros>) {
        self.clients.retain(|client| {
            let is_live = |time| {
                let mut trails = self.peaks.iter().zip(&client.trails);
                trails.any(|(peaks, trail)| !peaks.is_over(trail, time))
                    || !(client.counters).are_whole(&self.sizes, Duration::from_micros(time))
            };
            if time.is_some_and(is_live) {
                return true;
            }
            for (peaks, trail) in self.peaks.iter_mut().zip(&client.trails) {
                peaks.close(client.id, trail);
            }
            let refusers = self.candidates.iter_mut().zip(client.is_refused);
            for (candidate, _) in refusers.filter(|&(_, is_refused)| is_refused) {
                candidate.clients_refused.entry(client.id);
            }
            false
        });
        self.room = (2 * self.clients.len()).clamp(FEW_CLIENTS, MAX_LIVE_CLIENTS);
        // Always leave some room. At `MAX_LIVE_CLIENTS`, every request would otherwise cause
        // another useless sweep.
        self.room = self.room.max(self.clients.len() + FEW_CLIENTS / 2);
    }
}
