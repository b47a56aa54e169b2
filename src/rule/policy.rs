//! A layer's rules, ready to match.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use http::request::Parts;

use super::{ActiveRule, Local, Namespace, Rule, choices::Choices};
use crate::{
    Error, Quota,
    http::{
        filter::Filter,
        routes::{Matches, Routes},
    },
    in_flight::Occupancy,
};

/// What a layer gives to its rules, and to any that replace them.
pub(crate) struct Common<R> {
    pub(crate) namespace: Arc<Namespace>,
    pub(crate) choices: Choices<R>,
}

impl<R> Common<R> {
    fn of(policy: Option<&Policy<R>>) -> Self {
        let common = policy.map(|policy| &policy.common);
        Self {
            namespace: common.map(|it| it.namespace.clone()).unwrap_or_default(),
            choices: common.map(|it| it.choices.clone()).unwrap_or_default(),
        }
    }
}

pub(crate) struct Policy<R> {
    common: Common<R>,
    /// In the order they were given, but with those in shadow mode last.
    rules: Vec<ActiveRule<R>>,
    /// The rules that have no path.
    everywhere: Vec<usize>,
    routes: Routes,
    /// Of the rules that have quotas.
    names: Arc<HashSet<String>>,
}

impl<R> Policy<R> {
    /// `previous` is the policy that this one replaces.
    pub(crate) fn new(
        rules: impl IntoIterator<Item = Rule<R>>,
        previous: Option<&Self>,
    ) -> Result<Self, Error> {
        let kept: HashMap<&str, &Local> = (previous.iter())
            .flat_map(|policy| &policy.rules)
            .map(|rule| (&*rule.limit.id.name, &rule.limit.local))
            .collect();
        let mut rules: Vec<_> = rules.into_iter().collect();
        rules.sort_by_key(|rule| rule.options.shadow);
        let (mut names, mut routes) = (HashSet::new(), Routes::default());
        let mut checked = Vec::new();
        for (index, rule) in rules.into_iter().enumerate() {
            let (name, scope) = (&rule.options.name, &rule.options.scope);
            let mut check = || {
                if !names.insert(name.clone()) {
                    return Err(Error::new(
                        "another rule has this name; rename one, as counters belong to the name",
                    ));
                }
                for path in &scope.paths {
                    routes.insert(path, scope.ignore_path_case, index)?;
                }
                rule.check().and_then(|()| Filter::new(scope))
            };
            let filter = check().map_err(|error| rule.blame(&error))?;
            let local = Local::new(&rule.options, kept.get(&**name).copied());
            checked.push((rule, filter, local));
        }
        let policy = Self::assemble(Common::of(previous), checked, routes);
        Quota::review(policy.quotas());
        Ok(policy)
    }

    /// A policy of one rule that has one quota, no path and a valid name.
    pub(crate) fn single(rule: Rule<R>) -> Self {
        Quota::review(&rule.options.quotas);
        Self::assemble(
            Common::of(None),
            [(rule, None, Local::default())],
            Routes::default(),
        )
    }

    /// The same rules, with a change to what they have in common.
    pub(crate) fn with(&self, change: impl FnOnce(&mut Common<R>)) -> Self {
        let mut common = Common::of(Some(self));
        change(&mut common);
        let rules = (self.rules.iter()).map(|active| {
            (
                active.rule.clone(),
                active.filter.clone(),
                active.limit.local.clone(),
            )
        });
        Self::assemble(common, rules, self.routes.clone())
    }

    fn assemble(
        common: Common<R>,
        rules: impl IntoIterator<Item = (Rule<R>, Option<Filter>, Local)>,
        routes: Routes,
    ) -> Self {
        let rules: Vec<_> = rules
            .into_iter()
            .map(|(rule, filter, local)| {
                ActiveRule::new(
                    rule,
                    filter,
                    &local,
                    &common.namespace.name,
                    &common.choices,
                )
            })
            .collect();
        let quotas =
            |rule: &ActiveRule<R>| (rule.limit.options.name.clone(), rule.limit.tier.clone());
        let counted = rules.iter().filter(|rule| !rule.limit.options.is_cap());
        common
            .namespace
            .set_rules(counted.clone().map(quotas).collect());
        let names = Arc::new(
            counted
                .map(|rule| rule.limit.options.name.clone())
                .collect(),
        );
        let everywhere = (0..rules.len())
            .filter(|&index| rules[index].rule.options.scope.paths.is_empty())
            .collect();
        Self {
            common,
            rules,
            everywhere,
            routes,
            names,
        }
    }

    pub(crate) fn names(&self) -> &Arc<HashSet<String>> {
        &self.names
    }

    pub(crate) fn namespace(&self) -> &Arc<Namespace> {
        &self.common.namespace
    }

    pub(crate) fn rules(&self) -> impl Iterator<Item = &Rule<R>> {
        self.rules.iter().map(|active| &active.rule)
    }

    pub(crate) fn quotas(&self) -> impl Iterator<Item = &Quota> {
        self.rules().flat_map(|rule| &rule.options.quotas)
    }

    pub(crate) fn caps(&self) -> impl Iterator<Item = &Arc<Occupancy>> {
        (self.rules.iter()).filter_map(|rule| rule.limit.local.cap.as_ref())
    }

    pub(crate) fn find(&self, name: &str) -> Option<&ActiveRule<R>> {
        self.rules.iter().find(|rule| *rule.limit.id.name == *name)
    }

    /// The rules whose path, methods and host match, in order. `head` is the request, if it is HTTP, and
    /// `scratch` starts empty.
    #[inline]
    pub(crate) fn matching<'a: 'b, 'b>(
        &'a self,
        head: Option<&'b Parts>,
        scratch: &'b mut Matches,
    ) -> impl Iterator<Item = &'a ActiveRule<R>> + use<'a, 'b, R> {
        let indices: &[usize] = match head {
            Some(head) if !self.routes.is_empty() => self.by_path(head, scratch),
            _ => &self.everywhere,
        };
        (indices.iter().map(|&index| &self.rules[index])).filter(move |active| {
            (active.filter.as_ref().zip(head)).is_none_or(|(filter, head)| filter.allows(head))
        })
    }

    fn by_path<'a>(&self, head: &Parts, matches: &'a mut Matches) -> &'a [usize] {
        self.routes.find(head, matches);
        self.everywhere
            .iter()
            .for_each(|&index| matches.push(index));
        if !matches.is_sorted_by(|a, b| a < b) {
            matches.sort_unstable();
            matches.dedup();
        }
        matches
    }
}
