//! Each rule's recent decisions and top clients on this replica, for `/top` and the status page.

use std::{
    collections::{HashMap, HashSet},
    slice,
    sync::{Arc, Mutex},
};

use tower_weir::{
    __sidecar::{describe_rules, observe},
    Clock, Rule,
};

use crate::{settings::Setup, sync::lock, tally::Tally};

/// A tally for each rule and each of Envoy's limits, by name. A tally survives a reload that keeps its name.
#[derive(Clone, Default)]
pub(crate) struct Tallies(Arc<Mutex<HashMap<String, Arc<Tally>>>>);

impl Tallies {
    /// The rules of `setup`. If `admin_token` is set, each rule reports its decisions to its tally.
    pub(crate) fn rules(&self, setup: &Setup) -> Vec<Rule> {
        let tallied = |rule| match setup.admin_token {
            Some(_) => observe(rule, |name| self.of(name)),
            None => rule,
        };
        setup.config.rules().map(tallied).collect()
    }

    pub(crate) fn of(&self, name: &str) -> Arc<Tally> {
        let new = || Arc::new(Tally::new(Clock::default()));
        lock(&self.0)
            .entry(name.to_owned())
            .or_insert_with(new)
            .clone()
    }

    /// Lists each rule of `setup` with its description, and then each of Envoy's limits that has had a call.
    pub(crate) fn listed<'a>(&self, setup: &'a Setup) -> Vec<Listed<'a>> {
        let (tallies, mut seen) = (lock(&self.0), HashSet::new());
        let listed = |(name, sentences)| {
            let tally = tallies.get(name).filter(|_| seen.insert(name))?.clone();
            Some(Listed {
                name,
                sentences,
                tally,
            })
        };
        names(setup).filter_map(listed).collect()
    }

    /// Drops the tallies whose names are not in `setup`, or all of them if it has no `admin_token`.
    pub(crate) fn keep_only(&self, setup: &Setup) {
        let wanted: HashSet<_> = names(setup).map(|(name, _)| name).collect();
        lock(&self.0).retain(|name, _| setup.admin_token.is_some() && wanted.contains(&**name));
    }
}

pub(crate) struct Listed<'a> {
    pub(crate) name: &'a str,
    pub(crate) sentences: &'a [String],
    pub(crate) tally: Arc<Tally>,
}

fn names(setup: &Setup) -> impl Iterator<Item = (&str, &[String])> {
    let limits = setup.domains.labels();
    describe_rules(&setup.config).chain(limits.map(|it| (&*it.name, slice::from_ref(&it.sentence))))
}
