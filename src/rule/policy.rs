//! A layer's rules, ready to match.

use std::collections::HashMap;

use http::request::Parts;
use smallvec::SmallVec;

use super::{Active, Choices, Limit, Rule};
use crate::{
    Error, Quota,
    http::routes::{Matches, Routes},
};

/// What a layer gives to its rules, and to any that replace them.
pub(crate) struct Common<R> {
    pub(crate) namespace: String,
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
    rules: Vec<Active<R>>,
    /// The rules that have no path.
    everywhere: Matches,
    routes: Routes,
    /// Whether there is one rule, and it matches every request.
    is_sole: bool,
}

impl<R> Policy<R> {
    /// `previous` is the policy that this one replaces.
    pub(crate) fn new(
        rules: impl IntoIterator<Item = Rule<R>>,
        previous: Option<&Self>,
    ) -> Result<Self, Error> {
        let before: HashMap<&str, &Limit> = previous
            .into_iter()
            .flat_map(|policy| &policy.rules)
            .map(|rule| (&*rule.terms.id.name, &rule.terms.limit))
            .collect();
        let mut names = std::collections::HashSet::new();
        let (mut routes, mut checked) = (Routes::default(), Vec::new());
        for (index, rule) in rules.into_iter().enumerate() {
            let options = &rule.options;
            let mut check = || {
                if !names.insert(options.name.clone()) {
                    return Err(Error::new(
                        "another rule has this name; rename one, as counters belong to the name",
                    ));
                }
                for path in &options.paths {
                    routes.insert(path, index)?;
                }
                rule.check(before.get(&*options.name).copied())
            };
            let limit = check().map_err(|error| rule.blame(&error))?;
            checked.push((rule, limit));
        }
        Ok(Self::assemble(Common::of(previous), checked, routes))
    }

    /// A policy of one rule that has one quota, no path and a valid name.
    pub(crate) fn single(rule: Rule<R>, quota: Quota) -> Self {
        let rules = [(rule, Limit::Quotas(quota.into()))];
        Self::assemble(Common::of(None), rules, Routes::default())
    }

    /// The same rules, with a change to what they have in common.
    pub(crate) fn with(&self, change: impl FnOnce(&mut Common<R>)) -> Self {
        let mut common = Common::of(Some(self));
        change(&mut common);
        let rules = self
            .rules
            .iter()
            .map(|active| (active.rule.clone(), active.terms.limit.clone()));
        Self::assemble(common, rules, self.routes.clone())
    }

    fn assemble(
        common: Common<R>,
        rules: impl IntoIterator<Item = (Rule<R>, Limit)>,
        routes: Routes,
    ) -> Self {
        let rules: Vec<_> = rules
            .into_iter()
            .map(|(rule, limit)| Active::new(rule, limit, &common.namespace, &common.choices))
            .collect();
        let everywhere = (0..rules.len())
            .filter(|&index| rules[index].rule.options.paths.is_empty())
            .collect();
        let is_sole = matches!(&rules[..], [only] if only.rule.options.matches_all());
        Self {
            common,
            rules,
            everywhere,
            routes,
            is_sole,
        }
    }

    pub(crate) fn rules(&self) -> impl Iterator<Item = &Rule<R>> {
        self.rules.iter().map(|active| &active.rule)
    }

    pub(crate) fn quotas(&self) -> impl Iterator<Item = &Quota> {
        self.rules().flat_map(|rule| &rule.options.quotas)
    }

    pub(crate) fn find(&self, name: &str) -> Option<&Active<R>> {
        self.rules.iter().find(|rule| *rule.terms.id.name == *name)
    }

    /// The rule that every request matches, if there is no other.
    #[inline]
    pub(crate) fn sole(&self) -> Option<&Active<R>> {
        self.rules.first().filter(|_| self.is_sole)
    }

    /// The rules whose path and methods match, in the order they were given.
    #[inline(never)]
    pub(crate) fn matching(&self, head: Option<&Parts>) -> SmallVec<[&Active<R>; 4]> {
        let mut matches = Matches::from_slice(&self.everywhere);
        if let Some(head) = head.filter(|_| !self.routes.is_empty()) {
            self.routes.find(head, &mut matches);
            matches.sort_unstable();
            matches.dedup();
        }
        (matches.iter().map(|&index| &self.rules[index]))
            .filter(|active| head.is_none_or(|head| active.rule.options.allows(&head.method)))
            .collect()
    }
}
